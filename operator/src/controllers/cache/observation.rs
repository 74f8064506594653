//! All that one pass saw. The status, the restarts and the drills are decided from it.

use std::collections::BTreeMap;

use jiff::Timestamp;
use perdure_api::ValidCache;
use perdure_api::contract::control::Status;
use perdure_api::status::CacheStatus;

use super::blocked::Blocked;
use super::observe::{Drill, Instance, primary};
use super::storage::Resize;
use crate::conditions::Verdict;

pub struct Observation<'a> {
    pub generation: Option<i64>,
    pub annotations: &'a BTreeMap<String, String>,
    pub valid: Option<&'a ValidCache>,
    pub blocked: Option<&'a Blocked>,
    pub paused: bool,
    /// How many pods there are to be for now.
    pub replicas: u32,
    pub instances: &'a [Instance],
    /// Why the StatefulSet could not make a pod that is missing.
    pub refusal: Option<&'a str>,
    /// A target's claim that only one node can mount, if there are several instances.
    pub single_node_target: Option<&'a str>,
    pub resizes: &'a [Resize],
    pub drills: &'a [Drill],
    pub previous: &'a CacheStatus,
    pub now: Timestamp,
}

impl<'a> Observation<'a> {
    pub fn primary(&self) -> Option<&'a Instance> {
        primary(self.instances)
    }

    /// Without those that are no longer wanted, and stay only because their node is lost.
    pub fn pod_count(&self) -> usize {
        self.instances.iter().filter(|instance| instance.ordinal() < self.replicas || !instance.is_lost()).count()
    }

    /// What the sidecars that answered say.
    pub fn statuses(&self) -> impl Iterator<Item = &'a Status> + use<'a> {
        self.instances.iter().filter_map(Instance::status)
    }

    pub fn is_replicated(&self) -> bool {
        self.replicas > 1
    }

    /// A message about one pod names it, if there are several.
    pub fn about(&self, instance: &Instance, verdict: Verdict) -> Verdict {
        let message = format!("{}: {}", instance.name(), verdict.message());
        if self.is_replicated() { verdict.with_message(&message) } else { verdict }
    }
}
