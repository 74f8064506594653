//! Showing operators what runs: MONITOR, and the logs of slow and large commands.

use std::collections::VecDeque;
use std::fmt::Write;
use std::time::Duration;

use perdure_store::command::Flags;
use perdure_store::commands::arguments::is;
use perdure_store::context::Args;

use super::{Client, Engine};
use crate::commands::Registered;
use crate::config::Setting;

const MAX_ARGS: usize = 32;
const MAX_ARG_BYTES: usize = 128;

/// The logs of COMMANDLOG. The first is SLOWLOG's.
#[derive(Clone, Copy)]
pub enum Excess {
    Time,
    Request,
    Reply,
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
    /// The newest first.
    pub entries: VecDeque<Logged>,
    next_id: u64,
}

/// The arguments, with secrets blanked.
fn redacted<'a>(row: &Registered, args: Args<'a>) -> Vec<&'a [u8]> {
    let follows = |index: usize, distance: usize, word| index > distance && is(args[index - distance], word);
    let is_secret = |index: usize| match row.spec.name {
        "auth" => index > 0,
        "acl|setuser" | "acl|getuser" | "acl|deluser" => index > 1,
        "hello" => follows(index, 1, "auth") || follows(index, 2, "auth"),
        "migrate" => {
            index > 6 && (follows(index, 1, "auth") || follows(index, 1, "auth2") || follows(index, 2, "auth2"))
        }
        "config|set" => index > 2 && index % 2 == 1 && Setting::find(args[index - 1]).is_none_or(Setting::is_secret),
        _ => false,
    };
    args.iter().enumerate().map(|(index, arg)| if is_secret(index) { b"(redacted)" } else { *arg }).collect()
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

fn write_quoted(line: &mut String, arg: &[u8]) {
    line.push_str(" \"");
    for &byte in arg {
        match byte {
            b'\'' => line.push('\''),
            7 => line.push_str("\\a"),
            8 => line.push_str("\\b"),
            _ => line.extend(byte.escape_ascii().map(char::from)),
        }
    }
    line.push('"');
}

impl Engine {
    pub(crate) fn monitor(&mut self, client: &mut Client, is_on: bool) {
        if std::mem::replace(&mut client.is_monitor, is_on) != is_on {
            self.monitors.retain(|&slot| slot != client.slot);
            self.monitors.extend(is_on.then_some(client.slot));
        }
    }

    #[cold]
    pub(super) fn feed_monitors(&mut self, client: &Client, row: &Registered, args: Args) {
        if row.spec.flags.contains(Flags::ADMIN) {
            return;
        }
        let mut line = format!("{}.{:06} [{} ", self.now.wall.as_secs(), self.now.wall.subsec_micros(), client.db);
        let _ = match (&self.script, client.peer.is_unix) {
            (Some(script), _) if script.caller == client.slot => write!(line, "lua]"),
            (_, true) => write!(line, "unix:{}]", self.config.network.unix_socket),
            (_, false) => write!(line, "{}]", client.peer.address),
        };
        redacted(row, args).into_iter().for_each(|arg| write_quoted(&mut line, arg));
        for slot in self.monitors.clone() {
            self.with_client(slot, |engine, monitor| {
                monitor.reply().simple(&line);
                engine.limit_output(monitor);
            });
        }
    }

    /// Records a command that has run for this long, and whose reply starts at `start`.
    #[inline]
    pub(super) fn account(&mut self, client: &Client, row: &Registered, args: Args, start: usize, time: Duration) {
        self.stats.count_time(row, time);
        let micros = time.as_secs() * 1_000_000 + u64::from(time.subsec_micros());
        // As it is on the wire: a line with a length before the whole, and before each argument.
        let line = |len: usize| u64::from(len.max(1).ilog10()) + 4;
        let request = line(args.len()) + args.iter().map(|arg| line(arg.len()) + arg.len() as u64 + 2).sum::<u64>();
        let amounts = [micros, request, client.replies_pending().len().saturating_sub(start) as u64];
        for (kind, amount) in amounts.into_iter().enumerate() {
            // A negative threshold, which means off, becomes one that nothing reaches.
            if amount >= self.config.observing.command_logs[kind].threshold as u64 {
                self.log_command(kind, amount, client, row, args);
            }
        }
        self.note_latency(if row.spec.flags.contains(Flags::FAST) { "fast-command" } else { "command" }, time);
    }

    #[cold]
    fn log_command(&mut self, kind: usize, amount: u64, client: &Client, row: &Registered, args: Args) {
        if row.spec.flags.contains(Flags::SKIP_SLOWLOG) {
            return;
        }
        let log = &mut self.command_logs[kind];
        log.entries.push_front(Logged {
            id: log.next_id,
            unix_seconds: self.now.wall.as_secs(),
            amount,
            args: shortened(&redacted(row, args)),
            address: client.peer.address.clone(),
            client_name: client.labels.name.clone(),
        });
        log.next_id += 1;
        log.entries.truncate(self.config.observing.command_logs[kind].max_len);
    }

    pub(crate) fn command_log(&mut self, kind: Excess) -> &mut CommandLog {
        &mut self.command_logs[kind as usize]
    }

    #[inline]
    pub(super) fn note_latency(&mut self, event: &'static str, time: Duration) {
        let threshold = self.config.observing.latency_threshold_ms;
        if threshold > 0 && time.as_millis() as u64 >= threshold {
            self.spikes.add(event, self.now.wall.as_secs(), time.as_millis() as u64);
        }
    }
}
