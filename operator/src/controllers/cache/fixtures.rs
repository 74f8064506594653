//! Caches, pods and sidecar answers for the tests of the pure steps.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use perdure_api::contract::client::SidecarError;
use perdure_api::contract::control::{Disk, PersistenceHealth, ServerState, Status};
use perdure_api::contract::role::{PodRole, RoleState};
use perdure_api::contract::settings::Acknowledge;
use perdure_api::status::CacheStatus;
use perdure_api::{Platform, ValidCache, validate};
use serde_json::json;

use super::build::{self, Children, ClusterState, Credentials};
use super::observation::Observation;
use super::observe::{DataClaim, Drill, Instance, LostNode};
use super::{scale, status};
use crate::names;

pub fn at(time: &str) -> Timestamp {
    format!("2026-12-21T{time}Z").parse().expect("a time of day")
}

pub fn valid(spec: &str) -> ValidCache {
    let text = format!("metadata: {{name: carts, namespace: shop, uid: u1, generation: 1}}\nspec: {spec}");
    validate(&serde_yaml::from_str(&text).expect("a readable cache"), Platform::Cluster).expect("a valid cache")
}

pub fn children(cache: &ValidCache, image: &str) -> Children {
    let replicas = cache.settings.replication.instances;
    let state = ClusterState { image, replicas, has_lease: true, ..ClusterState::default() };
    build::children(cache, &Credentials { password: "p@ss word".into(), token: "t0ken".into() }, &state)
}

/// As its controller leaves it.
pub fn stateful_set(cache: &ValidCache, image: &str) -> StatefulSet {
    let mut set = json!(children(cache, image).stateful_set);
    set["metadata"]["generation"] = json!(1);
    set["status"] = json!({"replicas": 1, "observedGeneration": 1});
    serde_json::from_value(set).expect("a StatefulSet")
}

fn ready_pod(cache: &ValidCache, ordinal: u32) -> Pod {
    let mut pod = json!(children(cache, "perdure:1").stateful_set)["spec"]["template"].clone();
    pod["metadata"]["name"] = json!(names::pod("carts", ordinal));
    pod["spec"]["nodeName"] = json!(format!("node{ordinal}"));
    pod["status"] = json!({
        "conditions": [{"type": "Ready", "status": "True"}],
        "containerStatuses": [{"name": "server", "started": true, "state": {"running": {}}}],
    });
    serde_json::from_value(pod).expect("a Pod")
}

pub fn claim(ordinal: u32, node: &str) -> DataClaim {
    let name = names::data_claim(&names::pod("carts", ordinal));
    let metadata = json!({"name": name, "uid": format!("c{ordinal}"), "annotations": {names::NODE_ANNOTATION: node}});
    DataClaim::new(ordinal, Arc::new(serde_json::from_value(json!({"metadata": metadata})).expect("a claim")))
}

pub fn serving() -> Status {
    Status {
        applied_generation: Some(1),
        server: ServerState::Serving,
        persistence: Some(PersistenceHealth::Healthy),
        disk: Some(Disk::default()),
        ..Status::default()
    }
}

/// All that a pass sees, for a test to change. Instances are addressed by their place in the list.
pub struct Scene {
    pub valid: ValidCache,
    pub annotations: BTreeMap<String, String>,
    pub set: StatefulSet,
    pub instances: Vec<Instance>,
    pub refusal: Option<&'static str>,
    pub single_node_target: Option<&'static str>,
    pub paused: bool,
    pub drills: Vec<Drill>,
    pub previous: CacheStatus,
    pub now: Timestamp,
}

impl Scene {
    /// A healthy cache, led by its first pod.
    pub fn running(spec: &str) -> Self {
        let valid = valid(spec);
        let instance = |ordinal| Instance::new(ordinal, Arc::new(ready_pod(&valid, ordinal)), Some(Ok(serving())));
        let instances = (0..valid.settings.replication.instances).map(instance).collect();
        let (set, previous) = (stateful_set(&valid, "perdure:1"), CacheStatus::default());
        let mut scene = Self {
            valid,
            annotations: BTreeMap::new(),
            set,
            instances,
            refusal: None,
            single_node_target: None,
            paused: false,
            drills: Vec::new(),
            previous,
            now: at("09:30:00.5"),
        };
        if scene.instances.len() > 1 {
            scene.lead(0);
        }
        scene
    }

    /// The template has followed the spec; the pods, and their number, have not.
    pub fn edited(mut self, spec: &str) -> Self {
        let replicas = self.set.spec.and_then(|spec| spec.replicas);
        self.valid = valid(spec);
        self.set = stateful_set(&self.valid, "perdure:1");
        self.set.spec.as_mut().expect("a spec").replicas = replicas;
        self
    }

    pub fn lead(&mut self, leader: usize) {
        let members: Vec<_> = self.instances.iter().map(|instance| instance.name().to_owned()).collect();
        let in_sync: Vec<_> = members.iter().filter(|name| **name != members[leader]).cloned().collect();
        let quorum = self.valid.settings.replication.acknowledge == Acknowledge::Quorum;
        for index in 0..members.len() {
            let role = if index == leader { PodRole::Primary } else { PodRole::Replica };
            let (members, in_sync) = (members.clone(), in_sync.clone());
            *self.role(index) = RoleState { role, members, in_sync, quorum, has_vote: true, ..RoleState::default() };
        }
    }

    pub fn status(&mut self, index: usize) -> &mut Status {
        self.instances[index].sidecar_mut().as_mut().and_then(|answer| answer.as_mut().ok()).expect("it answers")
    }

    pub fn role(&mut self, index: usize) -> &mut RoleState {
        &mut self.status(index).role
    }

    pub fn pod(&mut self, index: usize) -> &mut Pod {
        self.instances[index].pod_mut()
    }

    pub fn renew_pod(&mut self, index: usize) {
        *self.pod(index) = ready_pod(&self.valid, self.instances[index].ordinal());
    }

    pub fn stop_server(&mut self, index: usize) {
        self.pod(index).status = None;
        self.status(index).server = ServerState::Down;
        self.role(index).role = PodRole::Fenced;
    }

    /// Its kubelet's last word still stands.
    pub fn lose_node(&mut self, index: usize) {
        let instance = &mut self.instances[index];
        *instance.sidecar_mut() = Some(Err(SidecarError::Unreachable("timed out".into())));
        instance.set_lost_node(Some(LostNode::NotReady(format!("node{index}"))));
    }

    /// The pods are from before an upgrade, so their sidecars refuse our calls.
    pub fn predate_contract(&mut self) {
        for index in 0..self.instances.len() {
            self.pod(index).annotations_mut().insert(names::CONTRACT_ANNOTATION.into(), "2".into());
            *self.instances[index].sidecar_mut() = Some(Err(SidecarError::Unsigned));
        }
    }

    pub fn seen(&self) -> Observation<'_> {
        Observation {
            generation: Some(1),
            annotations: &self.annotations,
            valid: Some(&self.valid),
            blocked: None,
            paused: self.paused,
            replicas: scale::replicas(&self.valid, Some(&self.set), &self.instances),
            instances: &self.instances,
            refusal: self.refusal,
            single_node_target: self.single_node_target,
            resizes: &[],
            drills: &self.drills,
            previous: &self.previous,
            now: self.now,
        }
    }

    /// The status after one pass, which the next finds stored.
    pub fn report(&mut self) -> CacheStatus {
        self.previous = status::build(&self.seen());
        self.previous.clone()
    }
}
