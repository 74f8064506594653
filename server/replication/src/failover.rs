//! FAILOVER: writes wait until a replica has all of them, and then the two change places.

use std::time::Duration;

use perdure_formats::aof::LogOffset;
use perdure_store::error::{Error, Result};

use crate::{Address, Replicas};

pub struct Failover {
    /// None is whichever catches up first.
    pub target: Option<Address>,
    pub deadline: Option<Duration>,
    /// At the deadline, go on without the writes that the target lacks.
    pub is_forced: bool,
}

pub(crate) enum Verdict {
    Wait,
    Follow(Option<Address>),
    GiveUp,
}

impl Failover {
    pub(crate) fn check(&self, replicas: &Replicas) -> Result {
        let target = self.target.as_ref().map(|target| replicas.iter().find(|replica| replica.address() == target));
        Err(Error::fixed(match target {
            _ if replicas.is_empty() => "ERR FAILOVER requires connected replicas.",
            _ if self.is_forced && (target.is_none() || self.deadline.is_none()) => {
                "ERR FAILOVER with force option requires both a timeout and target HOST and IP."
            }
            Some(None) => "ERR FAILOVER target HOST and PORT is not a replica.",
            Some(Some(replica)) if !replica.is_online() => "ERR FAILOVER target replica is not online.",
            _ => return Ok(()),
        }))
    }

    pub(crate) fn judge(&self, replicas: &Replicas, end: LogOffset, now: Duration) -> Verdict {
        let mut ready = replicas.iter().filter(|replica| replica.is_online() && replica.logged() >= end);
        let ready = ready.find(|replica| self.target.as_ref().is_none_or(|target| target == replica.address()));
        let is_late = self.deadline.is_some_and(|deadline| now >= deadline);
        match ready {
            Some(replica) => Verdict::Follow(Some(replica.address().clone())),
            None if is_late && self.is_forced => Verdict::Follow(self.target.clone()),
            None if is_late => Verdict::GiveUp,
            None => Verdict::Wait,
        }
    }
}
