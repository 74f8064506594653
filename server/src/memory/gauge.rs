//! The process's real memory, and its limit: that of its cgroup, or else the machine's memory.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use perdure_store::allocator::{allocated_bytes, used_bytes};
use perdure_store::room;

use super::Cgroup;
use crate::heap;

/// What the kernel charges for a connection, beside the bytes in its buffers.
const SOCKET_BYTES: usize = 4 << 10;
/// Free pages are not looked for again until this much more was freed.
const TRIM_BYTES: usize = 1 << 20;
/// Far from the limit, only one refresh in this many reads the cgroup.
const IDLE_REFRESHES: u32 = 10;

pub trait Gauge {
    /// Looks at the limit, and at what else counts against it, and returns it.
    fn refresh(&self, clients: usize) -> usize;
    /// The process's own memory, without pages of files.
    fn resident(&self) -> usize;

    /// The memory that is resident and not in use.
    fn holes(&self) -> usize {
        self.resident().saturating_sub(used_bytes())
    }
}

/// What is left to the kernel: for page tables, the program's code, and files on their way to the disk.
pub fn margin(limit: usize) -> usize {
    (limit / 16).clamp(4 << 20, (256 << 20) + limit / 128)
}

pub struct SystemGauge {
    statm: File,
    limit: Cell<usize>,
    /// What the process itself may have resident.
    ceiling: Cell<usize>,
    refreshes_to_skip: Cell<u32>,
    /// How much this thread had allocated, less what was in use, at the last trim.
    freed_at_trim: Cell<usize>,
}

impl SystemGauge {
    /// Becomes the gauge of this thread's [`room`].
    pub fn install() -> io::Result<Rc<Self>> {
        let gauge = Rc::new(Self {
            statm: File::open("/proc/self/statm")?,
            limit: Cell::new(0),
            ceiling: Cell::new(0),
            refreshes_to_skip: Cell::new(0),
            freed_at_trim: Cell::new(0),
        });
        gauge.refresh(0);
        let shared = Rc::clone(&gauge);
        room::set_gauge(Box::new(move |wanted| shared.left_after_trimming(wanted)));
        Ok(gauge)
    }

    /// Memory that is allocated and not yet touched counts too.
    fn left(&self) -> usize {
        self.ceiling.get().saturating_sub(self.resident().max(used_bytes()))
    }

    fn left_after_trimming(&self, wanted: usize) -> usize {
        let (left, freed) = (self.left(), allocated_bytes().wrapping_sub(used_bytes()));
        if left >= wanted || freed.abs_diff(self.freed_at_trim.get()) < TRIM_BYTES {
            return left;
        }
        self.freed_at_trim.set(freed);
        heap::trim();
        self.left()
    }
}

impl Gauge for SystemGauge {
    fn refresh(&self, clients: usize) -> usize {
        let is_idle = self.resident() + clients * (128 << 10) < self.ceiling.get() / 2;
        if is_idle && let Some(fewer) = self.refreshes_to_skip.get().checked_sub(1) {
            self.refreshes_to_skip.set(fewer);
            return self.limit.get();
        }
        let system = rustix::system::sysinfo();
        let machine = system.totalram as usize * system.mem_unit as usize;
        let cgroup = Cgroup::find().filter(|cgroup| (cgroup.limit as usize) < machine);
        let limit = cgroup.as_ref().map_or(machine, |cgroup| cgroup.limit as usize);
        let (before, held) = (self.resident(), cgroup.map_or(0, |cgroup| cgroup.held() as usize));
        let others = held.saturating_sub(before.max(self.resident())) + clients * SOCKET_BYTES;
        self.ceiling.set(limit.saturating_sub(margin(limit) + others));
        self.refreshes_to_skip.set(IDLE_REFRESHES - 1);
        self.limit.set(limit);
        limit
    }

    fn resident(&self) -> usize {
        let mut text = [0; 128];
        let len = self.statm.read_at(&mut text, 0).unwrap_or(0);
        let mut pages =
            str::from_utf8(&text[..len]).unwrap_or_default().split(' ').skip(1).flat_map(str::parse::<usize>);
        let [resident, of_files] = [(); 2].map(|()| pages.next().unwrap_or(0));
        resident.saturating_sub(of_files) * rustix::param::page_size()
    }
}
