//! A member's own server: what is seen of it, and what it is told.

use serde::{Deserialize, Serialize};

use crate::timing::Millis;
use crate::{Member, Members};

/// Tells one server process from every other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunId(pub u64);

/// The end of a log. The greater is the more advanced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub term: u64,
    pub offset: u64,
}

/// How far a member's data can be trusted. Its volume remembers this.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Standing {
    /// It has all that it ever reported as logged. Only such a member has a vote.
    Whole,
    /// It may lack its last writes: they were not synced when its server ended, or its log has been repaired.
    #[serde(rename = "shaken")]
    Unsynced,
    /// It restored, imported or started the cache, when no volume had its data.
    Seed,
    /// It has been the cache's only instance.
    Sole,
    /// Its volume was another cache's.
    Foreign,
    /// Its volume is new or was wiped, and it has not caught up since.
    #[default]
    #[serde(other)]
    Lost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerRole {
    /// A primary that needs no permit, as a sole instance is.
    Unmanaged,
    Leader {
        /// Its quorums have logged the start of its history, so it accepts writes.
        serving: bool,
    },
    Replica {
        /// `None` if the address that it follows is no longer a member's.
        of: Option<Member>,
        linked: bool,
    },
    Fenced,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ServerView {
    pub run: RunId,
    pub role: ServerRole,
    /// How far its log is as durable as `appendfsync` makes it.
    pub logged: Position,
    /// The offset at which its log ends, logged or not.
    pub end: u64,
    pub standing: Standing,
    /// The members, as its volume remembers them. Empty if it remembers none.
    pub members: Members,
}

/// What a call to the server found, after its order was carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerOutcome {
    Seen {
        view: ServerView,
        /// False if the order was refused.
        obeyed: bool,
    },
    /// Certainly no process that has led is left: there is none at all, or it is still loading.
    Gone,
    /// No answer. It may be alive, and may yet carry out the order, though never after a later one.
    Silent,
}

/// A write is acknowledged once a majority of each of these has logged it.
pub type Quorums = [Option<Members>; 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Look,
    Fence,
    /// For the process of the last view only, and only if it has not been fenced since.
    Lead {
        term: u64,
        until: Millis,
        quorums: Quorums,
    },
    Follow {
        primary: Member,
        term: u64,
    },
    /// Records on the volume that this process's data is [`Standing::Whole`].
    Vouch(RunId),
}
