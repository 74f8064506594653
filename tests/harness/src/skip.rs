//! Saying loudly that a test did not run.

use std::io::{self, Write};
use std::thread;

/// Announces that the calling test is about to return without testing anything.
pub fn skip(reason: &str) {
    let line = format!("\n*** SKIPPED {}: {reason} ***\n", thread::current().name().unwrap_or("a test"));
    // The test runner captures `eprintln!`, but not writes to the handle.
    io::stderr().write_all(line.as_bytes()).expect("stderr is writable");
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}
