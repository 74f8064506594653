//! Who is primary, as the operator and the sidecars agree on it.
//!
//! The operator creates one Lease, named after the cache, with an empty `spec` and none of the annotations below, and
//! never writes those. The sidecars elect the primary through it, label their pods, and each report a [`RoleState`].
//! The operator never picks the primary; it may ask for a switchover.
//!
//! A pod's Role needs `get` and `update` on that Lease, and `get` and `patch` on the cache's pods: those that the spec
//! asks for, and those that a scale-down has not removed yet.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::hold::Hold;

/// The most instances that a cache can have.
pub const MAX_INSTANCES: u32 = 9;
/// The server listens here only while it accepts writes, so a Service that lags never leads to a replica.
pub const PRIMARY_PORT: u16 = 6380;

/// On a pod: [`PRIMARY`] or [`REPLICA`]. It is absent while the pod is neither.
pub const ROLE_LABEL: &str = "perdure.dev/role";
pub const PRIMARY: &str = "primary";
pub const REPLICA: &str = "replica";
/// `true` on the pods that the read-only Service may use: the replicas that keep up or, without any, the primary.
pub const READS_LABEL: &str = "perdure.dev/reads";

/// On the Lease: the election's state, as JSON. The Lease's `spec` repeats the holder for people to read.
pub const RECORD_ANNOTATION: &str = "perdure.dev/election";
/// Set on the Lease by a user: a pod to switch over to, or `any`. The primary removes it as it tries, once.
pub const SWITCH_ANNOTATION: &str = "perdure.dev/switch-to";
/// Set on the Lease by a user: the pod that wins if the election cannot end safely. The next primary removes it.
pub const FORCE_ANNOTATION: &str = "perdure.dev/force-primary";

/// GET: a [`RoleState`].
pub const ROLE_PATH: &str = "/v1/role";
/// POST a [`SwitchoverRequest`] to the primary. It answers 200 with a [`Switchover`] once another pod holds the Lease,
/// within 15 s, or 409 with the reason why it stays primary. A pod that is not the primary answers 200 if another is.
pub const SWITCHOVER_PATH: &str = "/v1/role/switchover";
/// POST, between sidecars: each tells the other how it stands.
pub const PEER_PATH: &str = "/v1/role/peer";
/// POST, from a sidecar to the primary's: asks for the turn to rewrite the log.
pub const TURN_PATH: &str = "/v1/role/turn";

/// The command that gives up a pod and its volume.
pub fn replace_command(namespace: &str, cache: &str, pod: &str) -> String {
    format!("kubectl perdure -n {namespace} replace {cache} --pod {pod}")
}

/// One pod's view. For the cache as a whole, take the primary's; without one, that of the highest `term`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct RoleState {
    pub role: PodRole,
    /// The pod that holds the Lease, or this pod if it is the only one.
    pub primary: Option<String>,
    /// Rises with each promotion.
    pub term: u64,
    /// The voting set. A pod may be removed for good once it is not listed here. Empty before the first election.
    pub members: Vec<String>,
    /// Whether replies wait for a majority. After a change of the spec, it follows once that is true of all the data.
    pub quorum: bool,
    /// The replicas that have a vote and keep up, as the primary last saw them.
    pub in_sync: Vec<String>,
    /// False from the loss of this pod's volume, or a power cut, until it has caught up.
    pub has_vote: bool,
    /// On a replica, how far it is behind. On the primary, the most that a replica it hears from is behind.
    pub lag_bytes: u64,
    /// Set while no pod can be made primary.
    pub waiting: Option<Waiting>,
    /// Set on the one pod that decides where the data comes from, while only a person can.
    pub hold: Option<Hold>,
    /// Promotions that no one asked for, over the life of the Lease.
    pub failovers: u64,
    pub last_promotion: Option<Promotion>,
    /// Writes that this pod had and a new primary lacked, since its server started.
    pub set_aside: Option<SetAside>,
    pub import: Option<ImportState>,
    /// What keeps this pod from its part: the Lease, its labels, or its link to the primary.
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum PodRole {
    /// The only instance, which needs no election.
    #[default]
    Sole,
    /// Elected, and accepting writes.
    Primary,
    /// Following the primary.
    Replica,
    /// Connecting to the primary, or copying its data.
    Syncing,
    /// Serving nothing: its server is down or loading, or there is no primary yet.
    Fenced,
    /// Following the server that `bootstrap.import` names.
    Importing,
    #[serde(other)]
    Unknown,
}

impl RoleState {
    pub fn is_primary(&self) -> bool {
        matches!(self.role, PodRole::Sole | PodRole::Primary)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Waiting {
    pub reason: String,
    /// The ordinals of the pods whose volumes must be looked at. The operator runs them, though the spec has fewer.
    pub unheard: Vec<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Promotion {
    pub from: Option<String>,
    pub to: String,
    pub time: Option<Timestamp>,
    pub cause: Cause,
    /// False if the new primary may lack writes that the old one acknowledged. The old one's [`SetAside`] then tells
    /// how many, if it comes back.
    pub lossless: bool,
    /// How much of the old primary's log the new one is known to lack.
    pub lost_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Cause {
    /// The cache's first election.
    Founding,
    Switchover,
    Failover,
    Forced,
    #[default]
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SetAside {
    pub bytes: u64,
    /// The newest such file in the data directory.
    pub file: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ImportState {
    pub phase: ImportPhase,
    /// Known while following.
    pub lag_bytes: Option<u64>,
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ImportPhase {
    #[default]
    Connecting,
    /// Copying the source's snapshot.
    Syncing,
    Following,
    /// Cut over: the cache takes writes, and never follows the source again.
    Done,
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SwitchoverRequest {
    /// The pods that may take over; the most advanced one does. Empty means any.
    pub to: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Switchover {
    pub primary: String,
}
