//! Perdure, Redis and Valkey measured in one run, in turns and with the same settings. Prints Markdown.

mod chart;
mod costs;
mod data_set;
mod figures;
mod growth;
mod load;
mod mixed;
mod quorum;
mod rates;
mod report;
mod usage;

use std::path::{self, Path, PathBuf};
use std::{env, fs};

use clap::{Parser, ValueEnum};
use perdure_harness::Kind;
use tempfile::TempDir;

use crate::data_set::DataSet;
use crate::report::{Report, Sample};

#[derive(Parser)]
#[command(about = "Measures Perdure beside Redis and Valkey")]
struct Options {
    /// Keys in the data set, fields in the huge hash, and about as many elements in the mixed data set.
    #[arg(long, default_value_t = 5_000_000, value_parser = clap::value_parser!(u64).range(1000..))]
    keys: u64,
    /// How many times each figure is measured.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// Measure only these figures.
    #[arg(long, value_name = "FIGURE", value_delimiter = ',')]
    only: Vec<Figure>,
    #[arg(long, value_delimiter = ',', default_value = "perdure,redis,valkey", value_parser = server_kind)]
    servers: Vec<Kind>,
    /// A directory on the disk to measure; it takes about 2 GB for each server. [default: beside this program]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Also draw the figures in this SVG file.
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Figure {
    /// Start from an RDB, and resident bytes a key.
    Rdb,
    /// Start from a log of SETs.
    Log,
    /// BGSAVE's duration, and the worst PING during it.
    Save,
    /// Extra memory during BGSAVE under overwrites.
    SaveMemory,
    /// SET and GET, pipelined and not, under everysec and always.
    Throughput,
    /// The other tests of redis-benchmark, XADD and EVAL, pipelined.
    Commands,
    /// The full sync of a replica.
    Sync,
    /// SET on three Perdure servers, acknowledged by the primary and by a majority.
    Quorum,
    /// Large values and one huge hash: start, memory, and BGSAVE with and without writes to both.
    Huge,
    /// Values of all types: start, memory and BGSAVE.
    Mixed,
    /// The CPU of commands beside very many clients, keys, fields or databases that they do not concern.
    Costs,
    /// Costs and stalls at a tenth of --keys, at --keys, and at ten times as many. Measured only if named.
    Growth,
}

fn server_kind(name: &str) -> Result<Kind, &'static str> {
    match name {
        "perdure" => Ok(Kind::Perdure),
        "redis" => Ok(Kind::Redis),
        "valkey" => Ok(Kind::Valkey),
        _ => Err("the servers are perdure, redis and valkey"),
    }
}

impl Options {
    fn wants(&self, figure: Figure) -> bool {
        self.only.is_empty() && figure != Figure::Growth || self.only.contains(&figure)
    }

    /// Measures each data set in turn, run after run, so that a change in the machine's load hits all alike.
    fn measure(&self, what: &str, sets: &[DataSet], report: &mut Report, measure: impl Fn(&DataSet) -> Vec<Sample>) {
        for run in 1..=self.runs {
            for set in sets {
                eprintln!("{what}: {:?}, run {run} of {}", set.kind(), self.runs);
                report.add(set.kind(), measure(set));
            }
        }
    }

    fn repeat(&self, what: &str, mut measure: impl FnMut()) {
        for run in 1..=self.runs {
            eprintln!("{what}: run {run} of {}", self.runs);
            measure();
        }
    }

    fn measure_snapshots(&self, set: &DataSet) -> Vec<Sample> {
        let mut instance = set.with_snapshot();
        let start = figures::start_from_snapshot(&mut instance.server, set);
        let mut samples = if self.wants(Figure::Rdb) { start } else { Vec::new() };
        if self.wants(Figure::Save) {
            samples.extend(figures::quiet_save(&mut instance.server, set));
        }
        if self.wants(Figure::SaveMemory) {
            samples.extend(figures::save_under_overwrites(&mut instance.server, set));
        }
        samples
    }
}

fn main() {
    let options = Options::parse();
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build, and so is the server beside it: the figures mean nothing.");
    }
    // Not the system's temporary directory, which may be in memory, where an fsync costs nothing.
    let beside_program = || env::current_exe().expect("this program has a path").with_file_name("");
    let parent = path::absolute(options.dir.clone().unwrap_or_else(beside_program)).expect("--dir is a path");
    let work = TempDir::with_prefix_in("bench-", parent).expect("--dir is a writable directory");
    let make = |make: fn(Kind, u64, &Path) -> DataSet| -> Vec<DataSet> {
        options.servers.iter().map(|&kind| make(kind, options.keys, work.path())).collect()
    };
    let mut report = Report::new(&options.servers);

    let snapshots = [Figure::Rdb, Figure::Save, Figure::SaveMemory].into_iter().any(|figure| options.wants(figure));
    if snapshots || [Figure::Log, Figure::Throughput, Figure::Sync].into_iter().any(|figure| options.wants(figure)) {
        let sets = make(DataSet::small_strings);
        if snapshots {
            options.measure("snapshots", &sets, &mut report, |set| options.measure_snapshots(set));
        }
        if options.wants(Figure::Log) {
            options.measure("start from the log", &sets, &mut report, figures::start_from_log);
        }
        if options.wants(Figure::Throughput) {
            options.repeat("throughput", || rates::throughput(&sets, &mut report));
        }
        if options.wants(Figure::Sync) {
            options.measure("full sync", &sets, &mut report, figures::full_sync);
        }
    }
    if options.wants(Figure::Commands) {
        options.repeat("other commands", || rates::other_commands(&make(DataSet::empty), &mut report));
    }
    if options.wants(Figure::Quorum) && options.servers.contains(&Kind::Perdure) {
        let set = DataSet::empty(Kind::Perdure, options.keys, work.path());
        options.measure("quorum", &[set], &mut report, quorum::measure);
    }
    if options.wants(Figure::Huge) {
        let measure = |set: &DataSet| {
            figures::load_and_save("Huge values", set).into_iter().chain(figures::save_of_huge_values(set)).collect()
        };
        options.measure("huge values", &make(DataSet::huge_values), &mut report, measure);
    }
    if options.wants(Figure::Mixed) {
        let measure = |set: &DataSet| figures::load_and_save("Mixed data", set);
        options.measure("mixed data", &make(DataSet::mixed), &mut report, measure);
    }
    if options.wants(Figure::Costs) {
        options.measure("costs", &make(DataSet::empty), &mut report, costs::measure);
    }
    if options.wants(Figure::Growth) {
        for keys in [options.keys / 10, options.keys, options.keys * 10] {
            let sets: Vec<_> = options.servers.iter().map(|&kind| DataSet::empty(kind, keys, work.path())).collect();
            options.measure(&format!("growth, {keys} keys"), &sets, &mut report, growth::measure);
        }
    }

    println!(
        "{} keys of 16 bytes with 64-byte random values, 50 clients, on {}. Save points and automatic rewrites are \
         off. Each cell is the median of {} runs, with their spread (highest minus lowest).\n\n{report}",
        options.keys,
        usage::machine(),
        options.runs,
    );
    if let Some(path) = &options.chart {
        fs::write(path, chart::draw(&report.advantages())).expect("--chart is a writable file");
    }
}
