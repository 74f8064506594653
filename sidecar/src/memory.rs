//! Gives the buffers of a backup or a restore back to the system. glibc's allocator would keep them.
#![allow(unsafe_code)]

use std::thread;
use std::time::Duration;

const PERIOD: Duration = Duration::from_secs(5);

/// Call it before any other thread starts.
pub fn keep_small() {
    // Only the first arena can be trimmed at its top.
    // SAFETY: no other thread allocates yet.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    thread::spawn(|| {
        loop {
            thread::sleep(PERIOD);
            // SAFETY: it takes the allocator's lock, and leaves all allocations as they are.
            unsafe { libc::malloc_trim(0) };
        }
    });
}
