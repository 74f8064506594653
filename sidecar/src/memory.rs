//! Gives memory back after work. glibc's allocator would keep the buffers of a backup or a restore.
#![allow(unsafe_code)]

use std::thread;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

const PERIOD: Duration = Duration::from_secs(2);
/// A period with more CPU time than this was not idle.
const IDLE_CPU: Duration = Duration::from_millis(50);
/// While there is work, freed memory up to this size is kept for the next segment, since new pages are slow to get.
const KEPT_BYTES: libc::c_int = 16 << 20;

/// Call it before any other thread starts.
pub fn keep_small() {
    // Only the first arena can be trimmed at its top.
    let options = [(libc::M_ARENA_MAX, 1), (libc::M_MMAP_THRESHOLD, KEPT_BYTES), (libc::M_TRIM_THRESHOLD, KEPT_BYTES)];
    for (option, value) in options {
        // SAFETY: no other thread allocates yet.
        unsafe { libc::mallopt(option, value) };
    }
    thread::spawn(|| {
        loop {
            let before = cpu_time();
            thread::sleep(PERIOD);
            if cpu_time().saturating_sub(before) <= IDLE_CPU {
                // SAFETY: it takes the allocator's lock, and leaves all allocations as they are.
                unsafe { libc::malloc_trim(0) };
            }
        }
    });
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}
