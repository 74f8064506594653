//! A child process that cannot outlive its test, and whose output is shown when the test fails.

use std::fs;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use crate::wait_for;

const LINES_SHOWN_ON_FAILURE: usize = 60;

pub struct Process {
    name: String,
    child: Child,
    output: NamedTempFile,
}

impl Process {
    /// Runs `command` with its standard output and error captured together.
    pub fn spawn(command: &mut Command) -> Process {
        let name = command.get_program().to_string_lossy().into_owned();
        let output = NamedTempFile::with_prefix("perdure-output-").expect("a temporary file can be made");
        let handle = || output.as_file().try_clone().expect("a file handle can be duplicated");
        let child = command.stdin(Stdio::null()).stdout(handle()).stderr(handle()).spawn();
        Process { child: child.unwrap_or_else(|error| panic!("cannot run {name}: {error}")), name, output }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Everything that it has printed so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path()).expect("the captured output is readable")).into_owned()
    }

    /// How it ended, or `None` while it runs.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("a child can be waited for")
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_for(&format!("{} exits", self.name), || self.exit_status())
    }

    /// Sends SIGTERM and does not wait.
    pub fn ask_to_stop(&mut self) {
        if self.exit_status().is_none() {
            signal(self.pid(), Signal::TERM);
        }
    }

    /// Sends SIGSTOP, and waits until its main thread stands still.
    #[track_caller]
    pub fn pause(&self) {
        signal(self.pid(), Signal::STOP);
        wait_for("the process has stopped", || stat_field(self.pid(), 0).filter(|state| state == "T"));
    }

    pub fn resume(&self) {
        signal(self.pid(), Signal::CONT);
    }

    /// Sends SIGTERM and waits for the exit.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.ask_to_stop();
        self.wait_for_exit()
    }

    /// Sends SIGKILL to it and to all that descend from it, such as Redis's forked saver, and waits until it is gone.
    pub fn kill(&mut self) {
        if self.exit_status().is_none() {
            kill_tree(self.pid());
            self.child.wait().expect("a child can be waited for");
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let status = self.exit_status();
        self.kill();
        if thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(LINES_SHOWN_ON_FAILURE)..].join("\n");
            let state = status.map_or("still running".to_owned(), |status| status.to_string());
            eprintln!("---- output of {} (pid {}, {state}) ----\n{tail}", self.name, self.pid());
        }
    }
}

fn kill_tree(pid: u32) {
    // Stopped first, so that it neither forks again nor reacts to the death of a child.
    signal(pid, Signal::STOP);
    let children = children_of(pid);
    children.into_iter().for_each(kill_tree);
    signal(pid, Signal::KILL);
}

fn signal(pid: u32, signal: Signal) {
    let pid = Pid::from_raw(pid as i32).expect("a process id is not zero");
    match kill_process(pid, signal) {
        Ok(()) | Err(rustix::io::Errno::SRCH) => {}
        Err(error) => panic!("cannot signal process {pid:?}: {error}"),
    }
}

/// The most memory that a process has had resident.
pub fn peak_resident_bytes(pid: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).expect("the process runs");
    let kilobytes = status.split_once("VmHWM:").and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
    kilobytes.map(|kilobytes: u64| kilobytes << 10).expect("the status has the peak")
}

/// Sets that peak to what is resident now, and returns it.
pub fn reset_peak_resident_bytes(pid: u32) -> u64 {
    std::fs::write(format!("/proc/{pid}/clear_refs"), "5").expect("the process runs");
    peak_resident_bytes(pid)
}

/// The ids of the processes whose parent is `parent`.
pub fn children_of(parent: u32) -> Vec<u32> {
    let entries = fs::read_dir("/proc").expect("/proc is mounted");
    let pids = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    pids.filter(|&pid| parent_of(pid) == Some(parent)).collect()
}

fn parent_of(pid: u32) -> Option<u32> {
    stat_field(pid, 1)?.parse().ok()
}

/// Counted from the state, which follows the name.
fn stat_field(pid: u32, index: usize) -> Option<String> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    stat.rsplit_once(") ")?.1.split(' ').nth(index).map(str::to_owned)
}
