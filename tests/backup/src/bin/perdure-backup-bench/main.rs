//! Measures backups, restores, log shipping and capped rewrites, with the real programs under `perdure run`.

mod data;
mod requests;
mod rewrite;
mod shipping;
mod transfer;
mod usage;

use std::time::Duration;

use clap::{Parser, ValueEnum};

const IDLE_TIME: Duration = Duration::from_secs(10);

/// Measure backups, restores, log shipping and capped rewrites
///
/// Run `cargo build --release --workspace` and tests/install-tools first. Files go to TMPDIR, which needs room for four
/// times the size.
#[derive(Parser)]
struct Options {
    /// The size of the data that is backed up and restored. Rewrites use a quarter of it
    #[arg(long, default_value_t = 2048, value_parser = clap::value_parser!(u64).range(4..))]
    size_mib: u64,
    /// How long each run of redis-benchmark takes, roughly
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    seconds: u64,
    /// How many pairs of runs, with and without shipping, are compared
    #[arg(long, default_value_t = 31, value_parser = clap::value_parser!(u16).range(6..1000))]
    pairs: u16,
    /// How many commands each client of redis-benchmark sends at a time. Each number gets its own pairs
    #[arg(long, default_value = "1,16", value_delimiter = ',', value_parser = clap::value_parser!(u64).range(1..=1000))]
    pipelines: Vec<u64>,
    /// The cap on rewrites, in MiB a second
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u64).range(1..))]
    cap_mib: u64,
    /// The parts to run, in place of all
    #[arg(long, value_delimiter = ',')]
    only: Vec<Benchmark>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Benchmark {
    /// The sidecar's memory while it ships the log of an idle cache
    Idle,
    /// Speed and peak memory of a backup and a restore with an age key, beside `zstd | age`
    Transfer,
    /// The server's throughput with and without shipping
    Shipping,
    /// The time until a write is restorable, at an interval of 1 s
    Lag,
    /// The requests that shipping makes of a bucket, also of one that refuses deletions
    Requests,
    /// Write latency during a rewrite with and without the cap, and how well the cap holds
    Rewrite,
}

fn main() {
    let options = Options::parse();
    if cfg!(debug_assertions) {
        println!("This is a debug build: its figures mean nothing.");
    }
    for &part in
        Benchmark::value_variants().iter().filter(|part| options.only.is_empty() || options.only.contains(part))
    {
        match part {
            Benchmark::Idle => shipping::idle(),
            Benchmark::Transfer => transfer::run(options.size_mib),
            Benchmark::Shipping => {
                shipping::cost(Duration::from_secs(options.seconds), options.pairs.into(), &options.pipelines)
            }
            Benchmark::Lag => shipping::lag(5 * options.seconds),
            Benchmark::Requests => requests::run(),
            Benchmark::Rewrite => rewrite::run(options.size_mib / 4, options.cap_mib),
        }
    }
}

/// The sample below which this share of them lies.
fn quantile<T: Copy + PartialOrd>(samples: &[T], share: f64) -> T {
    let mut sorted = samples.to_vec();
    sorted.sort_by(|a, b| a.partial_cmp(b).expect("samples are numbers"));
    sorted[((sorted.len() - 1) as f64 * share).round() as usize]
}

fn megabytes_per_second(bytes: u64, time: Duration) -> f64 {
    bytes as f64 / 1e6 / time.as_secs_f64()
}
