//! The logs of slow and large commands.

use std::collections::VecDeque;

use perdure_persistence::clock::Now;
use perdure_store::context::Args;

use crate::clients::Client;

const MAX_ARGS: usize = 32;
const MAX_ARG_BYTES: usize = 128;

/// The logs of COMMANDLOG. The first is SLOWLOG's.
#[derive(Clone, Copy)]
pub enum CommandLogKind {
    Slow,
    LargeRequest,
    LargeReply,
}

pub struct Logged {
    pub id: u64,
    pub unix_seconds: u64,
    /// Microseconds, or bytes.
    pub amount: u64,
    pub args: Vec<Vec<u8>>,
    pub address: String,
    pub client_name: String,
}

#[derive(Default)]
pub struct CommandLog {
    entries: VecDeque<Logged>,
    next_id: u64,
}

impl CommandLog {
    /// The newest first.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = &Logged> {
        self.entries.iter()
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    #[cold]
    pub(super) fn add(&mut self, client: &Client, args: Args, amount: u64, max_len: usize, now: Now) {
        self.entries.push_front(Logged {
            id: self.next_id,
            unix_seconds: now.wall.as_secs(),
            amount,
            args: shortened(args),
            address: client.peer().address.clone(),
            client_name: client.session.name.clone(),
        });
        self.next_id += 1;
        self.entries.truncate(max_len);
    }
}

fn shortened(args: Args) -> Vec<Vec<u8>> {
    let kept = if args.len() > MAX_ARGS { MAX_ARGS - 1 } else { args.len() };
    let shorten = |arg: &&[u8]| match arg.split_at_checked(MAX_ARG_BYTES) {
        Some((start, rest @ [_, ..])) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
        _ => arg.to_vec(),
    };
    let more = (kept < args.len()).then(|| format!("... ({} more arguments)", args.len() - kept).into_bytes());
    args[..kept].iter().map(shorten).chain(more).collect()
}
