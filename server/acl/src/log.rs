//! The log of refused calls and failed logins, and their counts.

use std::collections::VecDeque;

use perdure_formats::resp::ReplyBuffer;
use perdure_store::UnixMs;

use crate::denial::{Denial, Reason, clipped};

/// A refusal is counted with a like one if that is among so many of the latest, and no older than this.
const GROUPING_DEPTH: usize = 10;
const GROUPING_MS: UnixMs = 60_000;

/// Where a call was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Context {
    TopLevel,
    /// While queueing, or in EXEC.
    Multi,
    Script,
}

/// The circumstances of a refusal.
#[derive(Clone, Debug)]
pub struct Occasion {
    pub context: Context,
    /// The connection's line in CLIENT LIST.
    pub client_info: String,
    pub now: UnixMs,
    /// `acllog-max-len`
    pub max_len: usize,
}

/// Each one's name in the log, and its count's in INFO.
const KINDS: [(&str, &str); 5] = [
    ("auth", "acl_access_denied_auth"),
    ("command", "acl_access_denied_cmd"),
    ("key", "acl_access_denied_key"),
    ("channel", "acl_access_denied_channel"),
    ("database", "acl_access_denied_db"),
];

/// Indexes [`KINDS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Auth,
    Command,
    Key,
    Channel,
    Database,
}

#[derive(Debug, PartialEq, Eq)]
struct Event {
    kind: Kind,
    context: Context,
    object: Vec<u8>,
    user: Vec<u8>,
}

#[derive(Debug)]
struct Entry {
    event: Event,
    id: usize,
    count: usize,
    client_info: String,
    created: UnixMs,
    updated: UnixMs,
}

#[derive(Debug, Default)]
pub struct Log {
    /// The latest first.
    entries: VecDeque<Entry>,
    next_id: usize,
    counts: [u64; KINDS.len()],
}

impl Log {
    pub fn record(&mut self, denial: &Denial, occasion: Occasion) {
        let kind = match denial.reason {
            Reason::Command => Kind::Command,
            Reason::Key => Kind::Key,
            Reason::Channel => Kind::Channel,
            Reason::Database => Kind::Database,
            // Clients know it as an error of SORT's own.
            Reason::SortOption(_) => return,
        };
        self.add(kind, &denial.object, &denial.user, occasion);
    }

    /// `command` is AUTH or HELLO, as the client spelled it.
    pub fn record_failed_login(&mut self, command: &[u8], user: &[u8], occasion: Occasion) {
        self.add(Kind::Auth, command, user, occasion);
    }

    fn add(&mut self, kind: Kind, object: &[u8], user: &[u8], occasion: Occasion) {
        let Occasion { context, client_info, now, max_len } = occasion;
        self.counts[kind as usize] += 1;
        if max_len == 0 {
            return self.clear();
        }
        let event = Event { kind, context, object: clipped(object).to_vec(), user: clipped(user).to_vec() };
        let is_like = |entry: &Entry| entry.event == event && (now - entry.updated).abs() <= GROUPING_MS;
        let like = self.entries.iter().take(GROUPING_DEPTH).position(is_like).and_then(|at| self.entries.remove(at));
        if let Some(old) = like {
            self.entries.push_front(Entry { count: old.count + 1, client_info, updated: now, ..old });
        } else {
            self.entries.push_front(Entry {
                event,
                id: self.next_id,
                count: 1,
                client_info,
                created: now,
                updated: now,
            });
            self.next_id += 1;
            self.entries.truncate(max_len);
        }
    }

    /// The fields of INFO stats. Nothing resets them.
    pub fn counts(&self) -> impl Iterator<Item = (&'static str, u64)> {
        KINDS.iter().map(|(_, field)| *field).zip(self.counts)
    }

    pub(crate) fn clear(&mut self) {
        self.entries.clear();
    }

    pub(crate) fn write_latest(&self, count: usize, now: UnixMs, reply: &mut ReplyBuffer) {
        reply.array(count.min(self.entries.len()));
        self.entries.iter().take(count).for_each(|entry| entry.write(now, reply));
    }
}

impl Entry {
    fn write(&self, now: UnixMs, reply: &mut ReplyBuffer) {
        let Event { kind, context, object, user } = &self.event;
        let context: &[u8] = match context {
            Context::TopLevel => b"toplevel",
            Context::Multi => b"multi",
            Context::Script => b"lua",
        };
        reply.map(10);
        reply.bulk(b"count");
        reply.count(self.count);
        let reason = KINDS[*kind as usize].0.as_bytes();
        for (name, text) in [("reason", reason), ("context", context), ("object", object), ("username", user)] {
            reply.bulk(name.as_bytes());
            reply.bulk(text);
        }
        reply.bulk(b"age-seconds");
        reply.double((now - self.updated) as f64 / 1000.0);
        reply.bulk(b"client-info");
        reply.bulk(self.client_info.as_bytes());
        reply.bulk(b"entry-id");
        reply.count(self.id);
        for (name, time) in [("timestamp-created", self.created), ("timestamp-last-updated", self.updated)] {
            reply.bulk(name.as_bytes());
            reply.integer(time);
        }
    }
}
