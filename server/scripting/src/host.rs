//! What a running script sees of the server, and how Lua's callbacks get to it.

use std::ops::ControlFlow;

use perdure_formats::resp::Protocol;
use perdure_store::room;
use scoped_tls_hkt::{ReborrowMut, scoped_thread_local};

use crate::failure::reply_error;

/// The server, for the length of one script.
pub trait Host {
    /// Checks and runs a command. Returns its one encoded reply, which may be an error.
    fn call(&mut self, args: &[&[u8]], protocol: Protocol) -> &[u8];

    /// Whether the caller's ACL allows a command. `None` if there is no such command.
    fn may_call(&mut self, args: &[&[u8]]) -> Option<bool>;

    /// Called about every 100,000 instructions, so that the server can answer others. `Break` kills the script.
    fn poll(&mut self) -> ControlFlow<()>;
}

/// Where `server.log` writes.
pub type Log = fn(LogLevel, &[u8]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
}

/// What lasts for one run.
#[derive(Default)]
pub(crate) struct RunState {
    /// The protocol of the replies that the script gets.
    pub protocol: Protocol,
    pub is_killed: bool,
    /// The error that a kill gives.
    pub kill_text: &'static str,
    /// The uncaught error, as described before the stack unwound.
    pub failure: Option<crate::failure::Failure>,
}

pub(crate) struct Execution<'a> {
    pub host: &'a mut dyn Host,
    pub state: &'a mut RunState,
}

impl<'short, 'long: 'short> ReborrowMut<'short> for Execution<'long> {
    type Result = Execution<'short>;

    fn reborrow_mut(&'short mut self) -> Execution<'short> {
        Execution { host: &mut *self.host, state: &mut *self.state }
    }
}

// Lua's callbacks are made once and must be 'static, whereas the host is borrowed for one run.
scoped_thread_local!(static mut CURRENT: for<'a> Execution<'a>);

/// Lends the host to the callbacks that `body` causes. Lua code runs nowhere else.
pub(crate) fn lend<T>(host: &mut dyn Host, state: &mut RunState, body: impl FnOnce() -> T) -> T {
    CURRENT.set(Execution { host, state }, body)
}

/// Borrows the current run. `body` must not run Lua code.
pub(crate) fn with_run<T>(body: impl FnOnce(Execution<'_>) -> T) -> T {
    CURRENT.with(body)
}

/// Gives the server its turn. Once this has failed, it always fails.
pub(crate) fn poll() -> mlua::Result<()> {
    with_run(|run| run.state.is_killed = run.state.is_killed || run.host.poll().is_break());
    check_alive()
}

pub(crate) fn check_alive() -> mlua::Result<()> {
    with_run(|run| if run.state.is_killed { Err(reply_error(run.state.kill_text)) } else { Ok(()) })
}

/// Keeps native code that walks Lua values killable, and its output bounded: a few tables that share each other can
/// stand for a tree of any size.
pub(crate) struct Budget {
    steps: u32,
    limit_bytes: usize,
}

impl Budget {
    const SMALL_BYTES: usize = 64 << 10;
    const STEPS_PER_POLL: u32 = 1 << 14;

    pub fn new(limit_bytes: usize) -> Self {
        Self { steps: 0, limit_bytes }
    }

    /// Accounts for one more value, with `output_bytes` written so far.
    pub fn step(&mut self, output_bytes: usize) -> mlua::Result<()> {
        // The output grows by doubling.
        if output_bytes > self.limit_bytes || output_bytes > Self::SMALL_BYTES && !room::has(2 * output_bytes) {
            return Err(mlua::Error::MemoryError("not enough memory".into()));
        }
        self.steps = (self.steps + 1) % Self::STEPS_PER_POLL;
        if self.steps == 0 { poll() } else { Ok(()) }
    }
}
