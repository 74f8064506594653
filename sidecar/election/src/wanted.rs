//! What the cache's spec asks of the election.

use crate::{Members, Standing};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wanted {
    pub instances: Members,
    /// Whether replies are to wait for a majority of the members, once there are several.
    pub quorum: bool,
    /// The pods beyond `instances` that have left a volume behind.
    pub retained: Members,
}

impl Wanted {
    /// Every pod whose volume may hold data.
    pub fn volumes(self) -> Members {
        self.instances | self.retained
    }

    /// The standing of the pod that brings a cache its first data, be it restored, imported or none. Among several
    /// instances it must be elected, so that its first write already waits for the others.
    pub fn first_standing(self) -> Standing {
        if self.instances.len() == 1 { Standing::Sole } else { Standing::Seed }
    }

    pub(crate) fn quorum_of(self, members: Members) -> bool {
        self.quorum && members.len() >= 2
    }

    /// Whether no write may ever rest on one pod. Of two instances, one goes on without the other.
    pub fn needs_a_majority(self) -> bool {
        self.quorum && self.instances.len() >= 3
    }
}
