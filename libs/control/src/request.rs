//! The PERDURE commands: what a sidecar asks of its server. All that it is granted expires.

use std::time::Duration;

use perdure_formats::aof::LogOffset;

use crate::Field;
use crate::reply::{PinReport, RoleReport, SnapshotReport};

pub trait Request {
    const SUBCOMMAND: &str;
    type Reply: Field;

    fn arguments(&self) -> Vec<String> {
        Vec::new()
    }
}

pub struct DescribeRole;

impl Request for DescribeRole {
    const SUBCOMMAND: &str = "ROLE";
    type Reply = RoleReport;
}

/// Stop acknowledging writes, to clients and to a primary.
pub struct Fence;

impl Request for Fence {
    const SUBCOMMAND: &str = "FENCE";
    type Reply = ();
}

/// Accept writes in a term.
pub struct Lead {
    /// From the last [`RoleReport`]. The order is void if the server has restarted or lost its role since.
    pub epoch: String,
    pub term: u64,
    /// By the clock of [`RoleReport::clock`].
    pub until: Duration,
    pub quorums: Vec<Quorum>,
}

/// A write is committed once `count` of the members have logged it.
pub struct Quorum {
    pub count: usize,
    pub members: Vec<String>,
}

impl Request for Lead {
    const SUBCOMMAND: &str = "LEAD";
    type Reply = ();

    fn arguments(&self) -> Vec<String> {
        let mut words = vec![self.epoch.clone(), self.term.to_string(), self.until.as_millis().to_string()];
        for Quorum { count, members } in &self.quorums {
            words.extend(["QUORUM".into(), count.to_string(), members.len().to_string()]);
            words.extend_from_slice(members);
        }
        words
    }
}

/// Follow the leader of a term.
pub struct Follow {
    pub host: String,
    pub port: u16,
    pub term: u64,
}

impl Request for Follow {
    const SUBCOMMAND: &str = "FOLLOW";
    type Reply = ();

    fn arguments(&self) -> Vec<String> {
        vec![self.host.clone(), self.port.to_string(), self.term.to_string()]
    }
}

/// Write an RDB file of this name in the data directory.
pub struct Snapshot<'a>(pub &'a str);

impl Request for Snapshot<'_> {
    const SUBCOMMAND: &'static str = "SNAPSHOT";
    type Reply = SnapshotReport;

    fn arguments(&self) -> Vec<String> {
        vec![self.0.into()]
    }
}

/// Keep the log's files from an offset on.
pub struct Pin<'a> {
    pub name: &'a str,
    pub offset: LogOffset,
    pub lifetime: Duration,
}

impl Request for Pin<'_> {
    const SUBCOMMAND: &'static str = "PIN";
    type Reply = PinReport;

    fn arguments(&self) -> Vec<String> {
        vec![self.name.into(), self.offset.to_string(), self.lifetime.as_millis().to_string()]
    }
}

/// Start no rewrite for the log's growth for this long.
pub struct Hold(pub Duration);

impl Request for Hold {
    const SUBCOMMAND: &str = "HOLD";
    type Reply = ();

    fn arguments(&self) -> Vec<String> {
        vec![self.0.as_millis().to_string()]
    }
}
