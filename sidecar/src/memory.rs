//! Keeps the resident memory to what is in use.
//!
//! glibc's allocator would keep the buffers of a backup or a restore. And most of an idle sidecar's pages would be parts
//! of its program and libraries that ran once: the kernel keeps those mapped, with their neighbours.
//! Unmapped, they are plain file cache.
#![allow(unsafe_code)]

use std::ops::Range;
use std::time::Duration;
use std::{fs, thread};

use rustix::time::{ClockId, clock_gettime};

const PERIOD: Duration = Duration::from_secs(2);
/// A period with more CPU time than this was not idle.
const IDLE_CPU: Duration = Duration::from_millis(50);
const GROWTH_BYTES: usize = 2 << 20;
/// While there is work, freed memory up to this size is kept for the next segment, since new pages are slow to get.
const KEPT_BYTES: libc::c_int = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// It has started, or worked, since the last release.
    Worked,
    /// The pages that idling needs are coming back.
    Released,
    /// With this many resident bytes. Nothing is done while they stay about the same.
    Settled(usize),
}

impl State {
    fn next(self, cpu: Duration, resident: usize) -> Self {
        match self {
            _ if cpu > IDLE_CPU => Self::Worked,
            Self::Released => Self::Settled(resident),
            Self::Settled(before) if resident <= before + GROWTH_BYTES => self,
            Self::Worked | Self::Settled(_) => Self::Released,
        }
    }
}

/// Call it before any other thread starts.
pub fn keep_small() {
    // Only the first arena can be trimmed at its top.
    let options = [(libc::M_ARENA_MAX, 1), (libc::M_MMAP_THRESHOLD, KEPT_BYTES), (libc::M_TRIM_THRESHOLD, KEPT_BYTES)];
    for (option, value) in options {
        // SAFETY: no other thread allocates yet.
        unsafe { libc::mallopt(option, value) };
    }
    thread::spawn(|| {
        let (mut state, mut used) = (State::Worked, Duration::ZERO);
        loop {
            thread::sleep(PERIOD);
            let before = std::mem::replace(&mut used, cpu_time());
            state = state.next(used.saturating_sub(before), resident_bytes().unwrap_or(0));
            if state == State::Released {
                unmap_program();
                // SAFETY: it takes the allocator's lock, and leaves all allocations as they are.
                unsafe { libc::malloc_trim(0) };
            }
        }
    });
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}

fn resident_bytes() -> Option<usize> {
    let pages: usize = fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size())
}

fn unmap_program() {
    for range in unchanged_ranges(&fs::read_to_string("/proc/self/smaps").unwrap_or_default()) {
        // SAFETY: the pages are read-only and the same as in their file, from which the next use maps them again.
        unsafe { libc::madvise(range.start as *mut libc::c_void, range.len(), libc::MADV_DONTNEED) };
    }
}

/// The read-only mappings of files, but for those that were written to first, as the loader does with relocations.
fn unchanged_ranges(smaps: &str) -> Vec<Range<usize>> {
    let (mut ranges, mut candidate) = (Vec::new(), None);
    for line in smaps.lines() {
        let mut words = line.split_whitespace();
        match (words.next().unwrap_or_default(), words.next().unwrap_or_default()) {
            ("Anonymous:" | "Swap:", kibibytes) if kibibytes != "0" => candidate = None,
            ("Swap:", _) => ranges.extend(candidate.take()),
            (name, _) if name.ends_with(':') => {}
            (addresses, mode) => {
                let is_wanted =
                    matches!(mode, "r--p" | "r-xp") && words.nth(3).is_some_and(|path| path.starts_with('/'));
                let address = |digits| usize::from_str_radix(digits, 16).ok();
                let ends = addresses.split_once('-').filter(|_| is_wanted);
                candidate = ends.and_then(|(start, end)| Some(address(start)?..address(end)?));
            }
        }
    }
    ranges
}

#[cfg(test)]
mod tests {
    use std::hint::black_box;
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn memory_is_released_once_after_work_or_growth_and_never_while_idle() {
        let mut state = State::Worked;
        let periods = [(900, 30), (5, 30), (5, 9), (5, 10), (5, 10), (5, 12), (5, 9), (90, 9), (5, 9), (5, 9), (5, 9)];
        let is_release = |&period: &usize| {
            state = state.next(Duration::from_millis(periods[period].0), periods[period].1 << 20);
            state == State::Released
        };
        assert_eq!((0..periods.len()).filter(is_release).collect::<Vec<_>>(), [1, 5, 8]);
    }

    #[test]
    fn only_pages_that_are_the_same_as_in_their_file_are_unmapped() {
        let mapping = |(start, mode, path, written, swapped): (usize, &str, &str, u8, u8)| {
            format!(
                "{start:x}-{:x} {mode} 00000000 fe:00 42    {path}\nRss: 4 kB\nAnonymous: {written} kB\nSwap: {swapped} kB\n",
                start + 0x1000
            )
        };
        let mappings = [
            (0x1000, "r--p", "/a b", 0, 0),
            (0x2000, "r-xp", "/a b", 0, 0),
            (0x3000, "r--p", "/a b", 4, 0),
            (0x4000, "r--p", "/a b", 0, 4),
            (0x5000, "rw-p", "/a b", 0, 0),
            (0x6000, "r-xp", "[vdso]", 0, 0),
            (0x7000, "r--p", "", 0, 0),
        ];
        assert_eq!(unchanged_ranges(&mappings.map(mapping).concat()), [0x1000..0x2000, 0x2000..0x3000]);
    }

    #[test]
    fn a_page_of_the_program_is_unmapped_and_comes_back_when_used() {
        // So large that no other thread's use of a neighbouring page maps its middle.
        static CONSTANT: [u8; 8 << 20] = [7; _];
        let middle = &CONSTANT[CONSTANT.len() / 2];
        let is_mapped = || {
            let (page, mut entry) = (std::ptr::from_ref(middle).addr() / rustix::param::page_size(), [0; 8]);
            fs::File::open("/proc/self/pagemap").unwrap().read_exact_at(&mut entry, page as u64 * 8).unwrap();
            u64::from_ne_bytes(entry) >> 63 == 1
        };
        assert_eq!((*black_box(middle), is_mapped()), (7, true));
        unmap_program();
        assert!(!is_mapped());
        assert_eq!((*black_box(middle), is_mapped()), (7, true));
    }
}
