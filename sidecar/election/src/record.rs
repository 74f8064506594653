//! What the Lease holds. It outlives an upgrade, so fields are only ever added, with defaults.

use serde::{Deserialize, Serialize};

use crate::{Member, Members, RunId};

/// Tells one state of the Lease from every other. Versions have no order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lease {
    pub version: Version,
    /// `None` before the first election.
    pub record: Option<Record>,
    /// A user's wish for a switchover to one of these.
    pub switch_to: Option<Members>,
    /// A user's choice for an election that cannot end safely.
    pub force: Option<Member>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    pub term: u64,
    pub primary: Member,
    /// The one server process that may lead in this term. So a term has one history, and a primary that restarts,
    /// perhaps with less than it had, must win again.
    pub run: RunId,
    /// The primary has no permit any more, and the next is being elected.
    pub vacant: bool,
    /// Those who vote, whose confirmations renew a permit, and who may declare a vacancy.
    pub members: Members,
    /// Every acknowledged write is logged by a majority of `members`.
    pub quorum: bool,
    /// The term in which `members` were put together from whatever volumes there were. A log that has not reached it
    /// may be of any age, and gives no vote.
    #[serde(default)]
    pub first_term: u64,
    /// The replicas that were at most [`crate::timing::MAX_LAG`] behind at the last renewal.
    pub in_sync: Members,
    /// The end of the primary's log at the last renewal.
    pub offset: u64,
    /// Who takes the scheduled backups.
    pub backs_up: Member,
    pub failovers: u64,
    /// How this term began.
    pub promotion: Promotion,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Promotion {
    pub from: Option<Member>,
    pub cause: Cause,
    /// The new primary has every write that the old one acknowledged.
    pub lossless: bool,
    /// How much of the old primary's log it is known to lack.
    pub lost_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Cause {
    #[default]
    Founding,
    Switchover,
    Forced,
    #[serde(other)]
    Failover,
}
