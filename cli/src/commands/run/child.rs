//! One of our programs as a child process that can be restarted, and that does not outlive its parent.

use std::ffi::OsString;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use perdure_runtime::{Backoff, StopSignals, programs};
use rustix::process::{Pid, Signal, getppid, kill_process, set_parent_process_death_signal};
use tokio::process::Command;
use tracing::warn;

pub const TETHER_COMMAND: &str = "tether";
/// A child that has lived this long is restarted at once.
const STABLE_AFTER: Duration = Duration::from_secs(10);
const SLOW_STOP: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct TetherArgs {
    parent: i32,
    program: PathBuf,
    #[arg(last = true)]
    args: Vec<OsString>,
}

/// Becomes the program, having asked the kernel for SIGTERM when the parent dies. Only the child itself can ask that.
pub fn tether(TetherArgs { parent, program, args }: TetherArgs) -> Result<()> {
    set_parent_process_death_signal(Some(Signal::TERM))?;
    ensure!(getppid() == Pid::from_raw(parent.max(0)), "the parent process is gone");
    let error = std::process::Command::new(&program).args(args).exec();
    Err(error).with_context(|| format!("cannot run {}", program.display()))
}

pub struct Child {
    name: &'static str,
    command: Command,
    process: Option<tokio::process::Child>,
    started: Instant,
    backoff: Backoff,
}

impl Child {
    pub fn new(name: &'static str, args: &[OsString]) -> Result<Self> {
        // This path still works after an upgrade has replaced the file.
        let mut command = Command::new("/proc/self/exe");
        command.arg0("perdure").arg(TETHER_COMMAND).arg(std::process::id().to_string()).arg(programs::find(name)?);
        // In a group of its own it does not get the terminal's Ctrl-C, so the order of stopping is ours.
        command.arg("--").args(args).stdin(Stdio::null()).process_group(0);
        let backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(5));
        Ok(Self { name, command, process: None, started: Instant::now(), backoff })
    }

    pub fn start(&mut self) -> Result<()> {
        self.process = Some(self.command.spawn().with_context(|| format!("cannot start {}", self.name))?);
        self.started = Instant::now();
        Ok(())
    }

    /// Never completes for a child that is not running.
    pub async fn exited(&mut self) -> Result<ExitStatus> {
        let Some(process) = &mut self.process else { return std::future::pending().await };
        let status = process.wait().await?;
        self.process = None;
        Ok(status)
    }

    pub async fn restart_after(&mut self, status: ExitStatus) -> Result<()> {
        warn!("{} has ended ({status}); starting it again", self.name);
        if self.started.elapsed() >= STABLE_AFTER {
            self.backoff.reset();
        }
        tokio::time::sleep(self.backoff.pause()).await;
        self.start()
    }

    pub fn ask_to_stop(&self) {
        self.signal(Signal::TERM);
    }

    /// SIGTERM, and SIGKILL only when the user insists.
    pub async fn stop(&mut self, signals: &mut StopSignals) -> Result<()> {
        if self.process.is_none() {
            return Ok(());
        }
        self.ask_to_stop();
        let status = loop {
            tokio::select! {
                status = self.exited() => break status?,
                () = signals.next() => self.signal(Signal::KILL),
                () = tokio::time::sleep(SLOW_STOP) => warn!("waiting for {} to stop; interrupt again to kill it", self.name),
            }
        };
        // A child that had only just started has no handler for the signal yet.
        let clean = status.success() || status.signal() == Some(Signal::TERM.as_raw());
        ensure!(clean, "{} did not stop cleanly ({status})", self.name);
        Ok(())
    }

    fn signal(&self, signal: Signal) {
        let pid = self.process.as_ref().and_then(|process| Pid::from_raw(process.id()?.try_into().ok()?));
        if let Some(Err(error)) = pid.map(|pid| kill_process(pid, signal)) {
            warn!("cannot signal {}: {error}", self.name);
        }
    }
}
