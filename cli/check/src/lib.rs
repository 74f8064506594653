//! Inspection and repair of data files: `perdure check` and `perdure log`.
//!
//! A repair is planned in full before any file changes, keeps every byte that it takes out in a side file, and is
//! refused while a server holds the directory.

mod apply;
mod args;
mod check;
mod commands;
mod error;
mod inspect;
mod layout;
mod plan;
mod print;
mod repair;
mod report;
mod verdict;

use std::io::{self, BufWriter};
use std::process::ExitCode;

pub use args::{CheckArgs, EXIT_CODES, LogArgs};
pub use check::check;
pub use error::Error;
pub use print::log;

/// The exit code of a request that could not be carried out, which is also clap's for bad usage.
const FAILED: u8 = 2;

/// The state of the files. Each value is an exit code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Sound = 0,
    /// The server refuses them.
    Damaged = 1,
    /// The server cuts off the damage by itself.
    TornTail = 3,
}

/// Runs `perdure check` on the standard streams.
pub fn run_check(args: &CheckArgs) -> ExitCode {
    exit_code(check(args, &mut io::stdout().lock()))
}

/// Runs `perdure log` on the standard streams.
pub fn run_log(args: &LogArgs) -> ExitCode {
    match log(args, &mut BufWriter::new(io::stdout().lock()), &mut io::stderr()) {
        // The reader, such as `head`, has seen enough.
        Err(Error::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        outcome => exit_code(outcome),
    }
}

fn exit_code(outcome: Result<Status, Error>) -> ExitCode {
    ExitCode::from(match outcome {
        Ok(status) => status as u8,
        Err(error) => {
            eprintln!("error: {error}");
            FAILED
        }
    })
}
