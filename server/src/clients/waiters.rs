//! Clients that wait: for a key, a snapshot, a sync, or just their turn.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use perdure_formats::aof::LogOffset;
use perdure_formats::resp::ReplyBuffer;
use perdure_persistence::{Ticket, Written};

use super::{Call, Client, ConnId};

/// During CLIENT PAUSE, which may hold up thousands, parked clients try again at most this often.
const PAUSED_RETRY: Duration = Duration::from_millis(50);

/// Writes the reply of a command whose snapshot has ended.
pub type TaskReply = fn(&mut ReplyBuffer, &Result<Written, String>);

/// What WAIT or WAITAOF asks for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Durability {
    pub is_local: bool,
    pub replicas: usize,
    /// The replicas must have synced, and not only logged.
    pub is_for_aof: bool,
}

pub enum Awaited {
    /// The call runs again when one of its keys changes.
    Keys {
        call: Call,
        timeout_reply: Vec<u8>,
    },
    /// `needs` is what the command's reply needs of the log.
    Task {
        ticket: Ticket,
        reply: TaskReply,
        needs: LogOffset,
    },
    Durable(Durability, LogOffset),
    /// The end of a shutdown or a reload.
    Phase,
}

impl Awaited {
    /// Whether it comes with no other client's doing, so that it is worth keeping a half-closed connection for.
    pub(super) fn ends_by_itself(&self) -> bool {
        matches!(self, Self::Task { .. } | Self::Phase | Self::Durable(Durability { replicas: 0, .. }, _))
    }
}

pub(super) struct Waiting {
    what: Awaited,
    deadline: Option<Duration>,
    memory: usize,
}

impl Waiting {
    pub fn what(&self) -> &Awaited {
        &self.what
    }

    pub fn memory(&self) -> usize {
        self.memory
    }
}

#[derive(Default)]
pub struct Waiters {
    /// Of two who ask for the same, the one with the lower offset is done first.
    durable: BTreeMap<Durability, BTreeSet<(LogOffset, ConnId)>>,
    deadlines: BTreeSet<(Duration, ConnId)>,
    /// Those who wait for a task, or with no ticket for a phase.
    others: Vec<(Option<Ticket>, ConnId)>,
    parked: Vec<ConnId>,
    /// When the parked clients last tried again.
    tried_at: Duration,
    /// Their wait is over, and they may have more requests.
    resumed: Vec<ConnId>,
}

impl Waiters {
    pub fn begin(&mut self, client: &mut Client, what: Awaited, deadline: Option<Duration>) {
        let (conn, mut memory) = (client.conn(), 0);
        self.deadlines.extend(deadline.map(|deadline| (deadline, conn)));
        match &what {
            // The call, its keys and their index each have a copy.
            Awaited::Keys { call, .. } => memory = call.args.iter().map(|arg| 3 * arg.len() + 192).sum(),
            Awaited::Durable(wanted, offset) => _ = self.durable.entry(*wanted).or_default().insert((*offset, conn)),
            Awaited::Task { ticket, .. } => self.others.push((Some(*ticket), conn)),
            Awaited::Phase => self.others.push((None, conn)),
        }
        client.waiting = Some(Waiting { what, deadline, memory });
    }

    pub fn end(&mut self, client: &mut Client) -> Option<Awaited> {
        let (Waiting { what, deadline, .. }, conn) = (client.waiting.take()?, client.conn());
        if let Some(deadline) = deadline {
            self.deadlines.remove(&(deadline, conn));
        }
        match &what {
            Awaited::Keys { .. } => {}
            Awaited::Durable(wanted, offset) => {
                if self.durable.get_mut(wanted).is_some_and(|all| all.remove(&(*offset, conn)) && all.is_empty()) {
                    self.durable.remove(wanted);
                }
            }
            Awaited::Task { .. } | Awaited::Phase => self.others.retain(|(_, other)| *other != conn),
        }
        Some(what)
    }

    /// Those who wait for this task, or with None for the end of the phase.
    pub fn of_task(&self, ticket: Option<Ticket>) -> Vec<ConnId> {
        self.others.iter().filter(|(awaited, _)| *awaited == ticket).map(|(_, conn)| *conn).collect()
    }

    /// Those whose time is up, or whose writes are as durable as they asked.
    pub fn over(&self, now: Duration, is_met: impl Fn(Durability, LogOffset) -> bool) -> Vec<ConnId> {
        let late = self.deadlines.iter().take_while(|(deadline, _)| *deadline <= now);
        let mut over: Vec<_> = late.map(|(_, conn)| *conn).collect();
        for (&wanted, waiters) in &self.durable {
            over.extend(waiters.iter().take_while(|(offset, _)| is_met(wanted, *offset)).map(|(_, conn)| conn));
        }
        over
    }

    pub fn deadline_count(&self) -> usize {
        self.deadlines.len()
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    pub fn park(&mut self, client: &mut Client) {
        client.is_parked = true;
        self.parked.push(client.conn());
    }

    /// For one from [`Waiters::take_runnable`].
    pub fn unpark(client: &mut Client) {
        client.is_parked = false;
    }

    pub fn has_parked(&self) -> bool {
        !self.parked.is_empty()
    }

    /// Its wait has ended with a reply.
    pub fn resume(&mut self, client: &mut Client, now: Duration) {
        client.active_at = now;
        self.resume_later(client.conn());
    }

    pub fn resume_later(&mut self, conn: ConnId) {
        self.resumed.push(conn);
    }

    pub fn has_resumed(&self) -> bool {
        !self.resumed.is_empty()
    }

    /// Those whose requests should be tried now.
    pub fn take_runnable(&mut self, is_paused: bool, now: Duration) -> Vec<ConnId> {
        let mut conns = std::mem::take(&mut self.resumed);
        if !is_paused || now.saturating_sub(self.tried_at) >= PAUSED_RETRY {
            self.tried_at = now;
            conns.append(&mut self.parked);
        }
        conns
    }
}
