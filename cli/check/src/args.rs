//! The command lines of `perdure check` and `perdure log`.

use std::path::PathBuf;

use jiff::Timestamp;
use perdure_formats::conf::parse_memory;

pub const EXIT_CODES: &str = "\
Exit codes:
  0  the server loads the files, as they are or as repaired
  1  the server refuses the files
  2  the request could not be carried out
  3  the only damage is a torn tail, which the server cuts off by itself";

/// Check data files for damage, and repair a log
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = EXIT_CODES, group = clap::ArgGroup::new("repair"))]
pub struct CheckArgs {
    /// A data directory, an AOF directory, a manifest, an AOF file or an RDB file
    pub path: PathBuf,
    /// Discard the log from the first damage on, keeping those bytes in a side file; or mend the manifest
    #[arg(long, group = "repair")]
    pub fix: bool,
    /// Accept a deliberate edit of the log, and undo an editor's change of line endings or encoding
    #[arg(long, group = "repair")]
    pub reseal: bool,
    /// Discard the commands logged after this time (RFC 3339, or Unix seconds)
    #[arg(long, group = "repair", value_name = "TIME", value_parser = parse_time)]
    pub truncate_to: Option<Timestamp>,
    /// Remove the last FLUSHALL or FLUSHDB, keeping the commands after it
    #[arg(long, group = "repair")]
    pub undo_flush: bool,
    /// Say what the repair would do, and change nothing
    #[arg(long, requires = "repair")]
    pub dry_run: bool,
    /// The memory for loading the data as a server would, such as 2gb [default: half of what is free]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub max_memory: Option<u64>,
}

/// Print the commands in a log, with their times
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = format!("Example:\n  perdure log data --key 'cart:*' --since 2026-12-21T09:30:00Z\n\n{EXIT_CODES}"))]
pub struct LogArgs {
    /// A data directory, an AOF directory, a manifest or an AOF file
    pub path: PathBuf,
    /// Only commands on a key that matches this pattern, as in KEYS, and flushes; may be repeated
    #[arg(long = "key", value_name = "PATTERN")]
    pub keys: Vec<std::ffi::OsString>,
    /// Only commands logged at or after this time (RFC 3339, or Unix seconds)
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    pub since: Option<Timestamp>,
    /// Only commands logged at or before this time
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    pub until: Option<Timestamp>,
    /// Start each line with the command's file and byte offset
    #[arg(long)]
    pub positions: bool,
}

fn parse_size(text: &str) -> Result<u64, &'static str> {
    parse_memory(text.as_bytes()).map_err(|_| "expected a size as in redis.conf, such as 2gb")
}

fn parse_time(text: &str) -> Result<Timestamp, &'static str> {
    let time = match text.parse() {
        Ok(seconds) => Timestamp::from_second(seconds),
        Err(_) => text.parse(),
    };
    time.map_err(|_| "expected a time with its zone, such as 2026-12-21T09:30:00Z, or Unix seconds")
}
