//! The CPU time and memory of processes, from /proc.

use std::fs;
use std::thread;

use perdure_harness::children_of;

/// The unit of times in /proc, the same on every Linux.
const TICKS_A_SECOND: f64 = 100.0;

/// User and system time of a process, its threads, and the children that it has waited for.
pub fn cpu_seconds(pid: u32) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).expect("the process is running");
    let (_, fields) = stat.rsplit_once(") ").expect("stat has a name in brackets");
    let ticks = fields.split(' ').skip(11).take(4).map(|field| field.parse::<f64>().expect("a time is a number"));
    ticks.sum::<f64>() / TICKS_A_SECOND
}

/// The time that a process's threads have run, exact to much less than a tick. It leaves out those that have ended.
pub fn run_seconds(pid: u32) -> f64 {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).expect("the process is running").flatten();
    let stats = threads.filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
    stats.filter_map(|stat| stat.split(' ').next()?.parse::<f64>().ok()).sum::<f64>() / 1e9
}

/// The proportional set size of a process and its children, in which a page that they share counts once.
pub fn memory_bytes(pid: u32) -> f64 {
    // The parent first: if a child ends between the two readings, its pages are missed once and never counted twice.
    let parent = kilobytes(&format!("/proc/{pid}/smaps_rollup"), "Pss:").expect("the process is running");
    let children =
        children_of(pid).into_iter().filter_map(|pid| kilobytes(&format!("/proc/{pid}/smaps_rollup"), "Pss:"));
    (parent + children.sum::<f64>()) * 1024.0
}

/// Its cores, their model, and its memory.
pub fn machine() -> String {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let model = field("/proc/cpuinfo", "model name").unwrap_or_else(|| "an unnamed processor".to_owned());
    let gibibytes = kilobytes("/proc/meminfo", "MemTotal:").expect("/proc is mounted") / 1024.0 / 1024.0;
    format!("{cores} cores of {model} with {gibibytes:.0} GiB")
}

fn kilobytes(path: &str, name: &str) -> Option<f64> {
    field(path, name)?.strip_suffix(" kB")?.parse().ok()
}

fn field(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    Some(text.lines().find_map(|line| line.strip_prefix(name))?.trim_start_matches([' ', '\t', ':']).to_owned())
}
