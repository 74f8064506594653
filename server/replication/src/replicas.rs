//! A server's replicas: where each begins, and what they add up to.

use std::time::Duration;

use perdure_formats::aof::{HistoryId, LogOffset};
use perdure_formats::resp::ReplyBuffer;
use perdure_store::error::{Error, Result};

use crate::action::Outbox;
use crate::replica::{Replica, Stage};
use crate::{Action, Address, ConnId, Log, LogAction, ReplConf, Settings};

#[derive(Clone, Copy)]
pub enum SyncRequest {
    /// SYNC, which knows no offsets.
    Copy,
    /// PSYNC, with the position that the replica has reached if it names one.
    Resume(Option<(HistoryId, LogOffset)>),
}

/// A connection that asks to become a replica.
pub struct Applicant<'a> {
    pub conn: ConnId,
    pub ip: &'a str,
    pub conf: ReplConf,
    pub request: SyncRequest,
    pub output: &'a mut ReplyBuffer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attached {
    Resumed,
    /// It needs a snapshot.
    FullSync {
        could_not_resume: bool,
    },
}

#[derive(Default)]
pub struct Replicas {
    all: Vec<Replica>,
    wants_acknowledgements: bool,
    pinged_at: Duration,
}

impl Replicas {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn conns(&self) -> Vec<ConnId> {
        self.iter().map(Replica::conn).collect()
    }

    /// How many have logged the offset, or with `is_synced` have synced it.
    pub fn count_at(&self, offset: LogOffset, is_synced: bool) -> usize {
        let reached = |replica: &Replica| if is_synced { replica.synced() } else { Some(replica.logged()) };
        self.iter().filter(|replica| replica.is_online() && reached(replica) >= Some(offset)).count()
    }

    /// Whether one that is online has yet to confirm the end of the log.
    pub fn is_any_behind(&self, end: LogOffset) -> bool {
        self.iter().any(|replica| replica.is_behind(end))
    }

    /// The first offset that any of them has yet to be given.
    pub fn slowest(&self) -> Option<LogOffset> {
        self.iter().map(Replica::next).min()
    }

    pub fn needs_snapshot(&self, conn: ConnId) -> bool {
        self.iter().any(|replica| replica.conn() == conn && replica.needs_snapshot())
    }

    pub fn contains(&self, conn: ConnId) -> bool {
        self.iter().any(|replica| replica.conn() == conn)
    }

    pub(crate) fn iter(&self) -> std::slice::Iter<'_, Replica> {
        self.all.iter()
    }

    pub(crate) fn get_mut(&mut self, conn: ConnId) -> Option<&mut Replica> {
        self.all.iter_mut().find(|replica| replica.conn() == conn)
    }

    pub(crate) fn logged_by(&self, member: &str) -> LogOffset {
        self.iter().filter(|replica| replica.member() == member).map(Replica::logged).max().unwrap_or_default()
    }

    /// Those that count for `min-replicas-to-write`.
    pub(crate) fn count_good(&self, settings: &Settings, now: Duration) -> usize {
        let is_recent = |at| now.saturating_sub(at).as_secs() <= u64::from(settings.min_replicas_lag_seconds);
        self.iter().filter(|replica| replica.acknowledged_at().is_some_and(is_recent)).count()
    }

    pub(crate) fn need_pings(&self) -> bool {
        self.iter().any(Replica::needs_pings)
    }

    pub(crate) fn attach(
        &mut self,
        applicant: Applicant,
        may_copy: bool,
        log: &impl Log,
        now: Duration,
        out: &mut Outbox,
    ) -> Result<Attached> {
        let Applicant { conn, ip, conf, request, output } = applicant;
        let (end, lineage) = (log.end(), log.lineage());
        let asked = if let SyncRequest::Resume(position) = request { position } else { None };
        let resumed = asked.filter(|&(history, offset)| {
            let is_named = conf.knows_psync2 || history == lineage.current().history;
            is_named && lineage.holds(history, offset) && offset <= end && log.reaches_back_to(offset)
        });
        let address = Address { host: conf.ip.clone().unwrap_or(ip.to_owned()), port: conf.port };
        let (attached, stage, next) = if let Some((_, offset)) = resumed {
            log::info!("Replica {address} resumes {} bytes behind", end.0 - offset.0);
            let history = if conf.knows_psync2 { format!(" {}", lineage.current().history) } else { String::new() };
            output.simple(&format!("CONTINUE{history}"));
            if conf.credentials.is_some() {
                output.simple(&lineage.to_string());
            }
            (Attached::Resumed, Stage::Online, offset)
        } else if may_copy {
            log::info!("Replica {address} gets a full sync");
            (Attached::FullSync { could_not_resume: asked.is_some() }, Stage::Waiting { is_announced: false }, end)
        } else {
            return Err(Error::fixed("NOMASTERLINK A fenced server gives no full sync"));
        };
        let replica = Replica::new(conn, address, conf, matches!(request, SyncRequest::Resume(_)), stage, next, now);
        self.close_if(|other| !replica.member().is_empty() && other.member() == replica.member(), out);
        self.all.push(replica);
        Ok(attached)
    }

    /// Redis says how far it is once a second, unless it is asked.
    pub(crate) fn ask_for_acknowledgements(&mut self) {
        self.wants_acknowledgements = true;
    }

    /// Puts into the stream what Redis replicas expect there.
    pub(crate) fn ping(&mut self, settings: &Settings, now: Duration, out: &mut Outbox) {
        let is_asked = std::mem::take(&mut self.wants_acknowledgements);
        if is_asked && self.iter().any(|replica| !replica.is_perdure()) {
            out.log(LogAction::PassOn(&[b"REPLCONF", b"GETACK", b"*"]));
        } else if self.need_pings() && now.saturating_sub(self.pinged_at).as_secs() >= settings.ping_seconds {
            self.pinged_at = now;
            out.log(LogAction::PassOn(&[b"PING"]));
        }
    }

    /// Its connection has ended.
    pub(crate) fn forget(&mut self, conn: ConnId, out: &mut Outbox) {
        for replica in self.all.extract_if(.., |replica| replica.conn() == conn) {
            log::info!("The connection with replica {} has ended", replica.address());
        }
        if !self.iter().any(Replica::needs_snapshot) {
            out.log(LogAction::CancelSnapshot);
        }
    }

    pub(crate) fn close(&mut self, conn: ConnId, cause: &str, out: &mut Outbox) {
        if let Some(replica) = self.get_mut(conn) {
            log::warn!("Dropping replica {}: {cause}", replica.address());
        }
        self.close_if(|replica| replica.conn() == conn, out);
    }

    pub(crate) fn close_all(&mut self, out: &mut Outbox) {
        self.close_if(|_| true, out);
    }

    fn close_if(&mut self, is_meant: impl Fn(&Replica) -> bool, out: &mut Outbox) {
        for replica in self.all.extract_if(.., |replica| is_meant(replica)) {
            out.push(Action::Close(replica.conn()));
        }
    }
}
