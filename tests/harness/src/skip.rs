//! A test that cannot run here says so. With `CI=true` that is a failure, unless `tests/allowed-skips` has it.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::{env, thread};

const ALLOWED: &str = include_str!("../../allowed-skips");

/// Announces that the calling test is about to return without testing anything.
#[track_caller]
pub fn skip(reason: &str) {
    let entry = format!("{}: {reason}", thread::current().name().unwrap_or("a test"));
    let is_ci = env::var_os("CI").is_some_and(|value| value == "true");
    assert!(!is_ci || is_allowed(&entry), "CI must run this test, or tests/allowed-skips must have the line\n{entry}");
    let line = format!("*** SKIPPED {entry} ***\n");
    // nextest hides all output of a test that passes, so `tests/run` gives a file, and prints that. `cargo test`
    // captures `eprintln!`, but not writes to the handle.
    let written = match env::var_os("PERDURE_SKIP_LOG") {
        Some(log) => OpenOptions::new().append(true).open(log).and_then(|mut log| log.write_all(line.as_bytes())),
        None => io::stderr().write_all(line.as_bytes()),
    };
    written.expect("a skip can be reported");
}

fn is_allowed(entry: &str) -> bool {
    ALLOWED.lines().any(|line| line == entry)
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    /// It runs itself again, and that run skips.
    #[test]
    fn a_skip_that_is_not_listed_fails_in_ci_alone() {
        if env::var_os("PERDURE_MUST_SKIP").is_some() {
            return skip("for no good reason");
        }
        let run = |ci: &str| {
            let mut test = Command::new(env::current_exe().unwrap());
            test.arg(thread::current().name().unwrap()).env("PERDURE_MUST_SKIP", "1").env_remove("PERDURE_SKIP_LOG");
            test.env("CI", ci).output().unwrap()
        };
        let (in_ci, elsewhere) = (run("true"), run("false"));
        assert!(!in_ci.status.success() && String::from_utf8_lossy(&in_ci.stdout).contains("tests/allowed-skips"));
        assert!(elsewhere.status.success() && String::from_utf8_lossy(&elsewhere.stderr).contains("*** SKIPPED"));
    }
}
