//! A replica's link to its primary: when to dial, when to give up, and what to acknowledge.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use perdure_formats::aof::{HistoryId, LogOffset};
use perdure_formats::resp::write_command;
use perdure_persistence::LogPosition;

use crate::action::Outbox;
use crate::{Action, Address, ConnId, Credentials, HEARTBEAT, Log, Settings};

/// The pause after a failed attempt. It doubles up to a second, and after a failed full sync up to a minute.
const FIRST_PAUSE: Duration = Duration::from_millis(20);
/// A managed link is given up sooner than `repl-timeout` says, since TCP is slow to recover from a partition.
const MANAGED_SILENCE: Duration = Duration::from_secs(5);

/// An order to connect to a primary and agree on where the stream begins.
#[derive(Debug)]
pub struct DialRequest {
    pub id: u64,
    pub address: Address,
    pub credentials: Credentials,
    /// None asks for a full sync.
    pub resume: Option<(HistoryId, LogOffset)>,
    /// The other server is to become the primary first.
    pub is_failover: bool,
    pub progress: Arc<DialProgress>,
}

#[derive(Debug, Default)]
pub struct DialProgress {
    pub is_cancelled: AtomicBool,
    pub is_syncing: AtomicBool,
    pub bytes: AtomicU64,
}

/// How it stands with the connection to the primary.
#[derive(Clone, Copy)]
pub struct Activity {
    pub bytes_received: u64,
    /// This server is not reading from it, so silence says nothing.
    pub is_held_up: bool,
}

pub(crate) struct PrimaryLink {
    address: Address,
    /// Given with `PERDURE FOLLOW`.
    term: Option<u64>,
    state: State,
    error: String,
    heard_at: Option<Duration>,
    failures: u32,
}

enum State {
    Resting { until: Duration },
    Dialling(Attempt),
    Open(Open),
}

/// Dropping it calls the dial off.
struct Attempt {
    id: u64,
    from: LogPosition,
    progress: Arc<DialProgress>,
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.progress.is_cancelled.store(true, Relaxed);
    }
}

struct Open {
    conn: ConnId,
    is_perdure: bool,
    bytes_received: u64,
    /// How far the log was released and synced at the last acknowledgement, and when that was.
    told: Option<(LogOffset, Option<LogOffset>)>,
    told_at: Duration,
}

impl PrimaryLink {
    pub fn new(address: Address, term: Option<u64>) -> Self {
        let state = State::Resting { until: Duration::ZERO };
        Self { address, term, state, error: String::new(), heard_at: None, failures: 0 }
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn term(&self) -> Option<u64> {
        self.term
    }

    pub fn error(&self) -> &str {
        &self.error
    }

    pub fn heard_at(&self) -> Option<Duration> {
        self.heard_at
    }

    pub fn conn(&self) -> Option<ConnId> {
        if let State::Open(open) = &self.state { Some(open.conn) } else { None }
    }

    pub fn dial_progress(&self) -> Option<&DialProgress> {
        if let State::Dialling(attempt) = &self.state { Some(&attempt.progress) } else { None }
    }

    pub fn is_syncing(&self) -> bool {
        self.dial_progress().is_some_and(|progress| progress.is_syncing.load(Relaxed))
    }

    /// Where the log was when this dial began. None if it was called off.
    pub fn dialled_from(&self, id: u64) -> Option<&LogPosition> {
        match &self.state {
            State::Dialling(attempt) if attempt.id == id => Some(&attempt.from),
            _ => None,
        }
    }

    pub fn is_dial_due(&self, now: Duration) -> bool {
        matches!(self.state, State::Resting { until } if now >= until)
    }

    pub fn dial(&mut self, id: u64, is_failover: bool, settings: &Settings, log: &impl Log) -> DialRequest {
        let (from, progress) = (log.position(), Arc::<DialProgress>::default());
        let credentials = Credentials {
            member: settings.member.clone(),
            group: if self.term.is_some() { settings.group.clone() } else { String::new() },
            term: self.term.map_or(0, |term| term.max(from.lineage.current().term)),
        };
        let is_blank = from.offset == LogOffset(0) && log.is_history_unused();
        let history = if is_failover { from.history() } else { from.last_written() };
        let resume = (is_failover || !is_blank).then_some((history, from.offset));
        self.state = State::Dialling(Attempt { id, from, progress: Arc::clone(&progress) });
        DialRequest { id, address: self.address.clone(), credentials, resume, is_failover, progress }
    }

    pub fn open(&mut self, conn: ConnId, is_perdure: bool, now: Duration) {
        self.state = State::Open(Open { conn, is_perdure, bytes_received: 0, told: None, told_at: now });
        self.heard_at = Some(now);
    }

    /// The stream flows, so earlier failures no longer count.
    pub fn forget_failures(&mut self) {
        self.error.clear();
        self.failures = 0;
    }

    pub fn close(&mut self, out: &mut Outbox) {
        if let State::Open(open) = std::mem::replace(&mut self.state, State::Resting { until: Duration::ZERO }) {
            out.push(Action::Close(open.conn));
        }
    }

    /// Closes it, and tries again after a pause.
    pub fn fail(&mut self, cause: &str, was_costly: bool, now: Duration, out: &mut Outbox) {
        self.close(out);
        let cause = cause.replace(char::is_control, " ");
        if self.error != cause {
            log::warn!("No link with the primary {}: {cause}", self.address);
        }
        let (first, longest) = match self.term {
            _ if was_costly => (Duration::from_secs(1), Duration::from_mins(1)),
            Some(_) => (FIRST_PAUSE, HEARTBEAT / 2),
            None => (FIRST_PAUSE, Duration::from_secs(1)),
        };
        self.state = State::Resting { until: now + (first * (1 << self.failures.min(6))).min(longest) };
        self.error = cause;
        self.failures += 1;
    }

    /// Gives up an open link that has been silent for too long.
    pub fn watch(&mut self, activity: Activity, settings: &Settings, now: Duration, out: &mut Outbox) {
        let State::Open(open) = &mut self.state else { return };
        if open.bytes_received != activity.bytes_received || activity.is_held_up {
            open.bytes_received = activity.bytes_received;
            self.heard_at = Some(now);
        }
        let timeout = Duration::from_secs(settings.timeout_seconds);
        let timeout = if self.term.is_some() { timeout.min(MANAGED_SILENCE) } else { timeout };
        if self.heard_at.is_some_and(|at| now.saturating_sub(at) > timeout) {
            self.fail(&format!("it has been silent for {} seconds", timeout.as_secs()), false, now, out);
        }
    }

    /// Tells how far the log is released and synced, whenever that changes. With None, only that this server lives.
    pub fn acknowledge(
        &mut self,
        told: Option<(LogOffset, Option<LogOffset>)>,
        relays: bool,
        now: Duration,
        out: &mut Outbox,
    ) {
        let State::Open(open) = &mut self.state else { return };
        if told == open.told && now.saturating_sub(open.told_at) < HEARTBEAT {
            return;
        }
        open.told = told;
        open.told_at = now;
        let mut bytes = Vec::new();
        match told {
            None => bytes.push(b'\n'),
            Some((logged, synced)) => {
                let (logged, synced) = (logged.to_string(), synced.map_or("-1".into(), |offset| offset.to_string()));
                let mut words = vec!["REPLCONF", "ACK", &logged, "FACK", &synced];
                if open.is_perdure {
                    words.extend(["RELAYS", if relays { "1" } else { "0" }]);
                }
                write_command(&mut bytes, &words.into_iter().map(str::as_bytes).collect::<Vec<_>>());
            }
        }
        out.push(Action::Send(open.conn, bytes));
    }
}
