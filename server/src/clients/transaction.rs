//! MULTI's queue.

use perdure_store::command::Flags;
use perdure_store::context::Args;

/// A call that runs later.
#[derive(Clone)]
pub struct Call {
    /// The id of its entry in the command table.
    pub command: usize,
    pub args: Vec<Vec<u8>>,
}

impl Call {
    pub fn new(command: usize, args: Args) -> Self {
        Self { command, args: args.iter().map(|arg| arg.to_vec()).collect() }
    }

    pub fn args(&self) -> Vec<&[u8]> {
        self.args.iter().map(Vec::as_slice).collect()
    }
}

pub struct Transaction {
    flags: Flags,
    calls: Vec<Call>,
    bytes: usize,
    /// A command was refused, so EXEC will be.
    is_doomed: bool,
}

impl Default for Transaction {
    fn default() -> Self {
        Self { flags: Flags::LOADING, calls: Vec::new(), bytes: 0, is_doomed: false }
    }
}

impl Transaction {
    pub fn queue(&mut self, command: usize, flags: Flags, args: Args) {
        let loading = self.flags & flags & Flags::LOADING;
        self.flags = (self.flags | flags).difference(Flags::PUBSUB | Flags::LOADING) | loading;
        self.bytes += args.iter().map(|arg| arg.len().next_multiple_of(16) + size_of::<Vec<u8>>()).sum::<usize>();
        self.calls.push(Call::new(command, args));
    }

    pub fn doom(&mut self) {
        self.is_doomed = true;
    }

    pub fn is_doomed(&self) -> bool {
        self.is_doomed
    }

    pub fn calls(&self) -> &[Call] {
        &self.calls
    }

    /// What EXEC is admitted as: it writes if any command does, and works while loading if all do.
    pub fn flags(&self) -> Flags {
        self.flags
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub(super) fn memory(&self) -> usize {
        self.bytes + self.calls.capacity() * size_of::<Call>()
    }
}
