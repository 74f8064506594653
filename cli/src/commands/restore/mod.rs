//! `perdure restore`: brings back the latest state or an earlier one, as a new cache or as a data directory.

mod directory;
mod new_cache;
mod source;

use std::path::PathBuf;

use anyhow::Result;
use jiff::Timestamp;
use perdure_archive::Wanted;

use crate::arguments::moment;
use crate::arguments::selection::Selection;
use crate::output::progress::Timeout;
use crate::output::structured::Format;
use crate::scope::{Scope, cache_name, misuse};

const EXAMPLES: &str = "Examples:
  kubectl perdure restore carts --time '10 minutes ago'
  kubectl perdure restore carts --before-last-flush --to carts-2 -o yaml > carts-2.yaml
  perdure restore cache.yaml --dir data --time '2026-12-21 10:30:00.250 Europe/Berlin'
  perdure restore cache.yaml --before-last-flush --dry-run";
const OF_CACHE: &str = "For a cache";
const OF_MANIFEST: &str = "For a manifest";

/// Restore the latest state or an earlier one, into a new cache or a data directory
///
/// A cache in a cluster is restored into a new cache beside it, and is itself left as it is. A manifest is restored
/// into a directory that perdure-server, Redis and Valkey all start from. Without --target, a target that has what is
/// asked for is chosen.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
    /// A backup's name from `backups`, without the log after it
    #[arg(long, value_name = "NAME", group = "point")]
    backup: Option<String>,
    /// All that was written up to this millisecond: a time with its zone, Unix time, or '15 minutes ago'
    #[arg(long, group = "point", value_parser = moment::parse)]
    time: Option<Timestamp>,
    /// All that came before the last FLUSHALL or, if there is none, before the last FLUSHDB
    #[arg(long, group = "point")]
    before_last_flush: bool,
    /// Print the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    timeout: Timeout,
    /// The new cache's name [default: the old name with the date and time]
    #[arg(long, value_name = "NAME", value_parser = cache_name, help_heading = OF_CACHE)]
    to: Option<String>,
    /// Print the new cache's manifest, for Git, and create nothing
    #[arg(short, long, value_name = "FORMAT", help_heading = OF_CACHE)]
    output: Option<Format>,
    /// The directory to write. It must be empty or missing
    #[arg(long, conflicts_with_all = ["to", "output", "timeout"], help_heading = OF_MANIFEST)]
    dir: Option<PathBuf>,
    /// Do not replay the log into dump.rdb, which takes as much memory as the cache. Redis and Valkey must then
    /// start with appendonly yes
    #[arg(long, help_heading = OF_MANIFEST)]
    keep_log: bool,
}

impl Args {
    fn wanted(&self) -> Wanted<'_> {
        match (&self.backup, self.time) {
            (Some(name), _) => Wanted::Named(name),
            (_, Some(time)) => Wanted::Time(time),
            _ if self.before_last_flush => Wanted::BeforeLastFlush,
            _ => Wanted::Latest,
        }
    }
}

pub async fn run(args: Args, scope: &Scope) -> Result<()> {
    match args.selection.file(scope) {
        Some(_) if args.to.is_some() || args.output.is_some() => {
            misuse("--to and --output need the name of a cache in a cluster, not a manifest")
        }
        Some(_) if args.dir.is_none() && !args.dry_run => misuse("a manifest needs --dir <DIR>, or --dry-run"),
        Some(path) => directory::restore(&args, args.selection.load(path, scope)?).await,
        None if args.dir.is_some() || args.keep_log => {
            misuse("--dir and --keep-log need a manifest, and no such file was named")
        }
        None => new_cache::restore(&args, &args.selection.find(scope).await?.0).await,
    }
}
