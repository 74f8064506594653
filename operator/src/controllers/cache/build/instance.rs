//! An instance's pod: the server, and the sidecar that starts before it and stops after it.

use k8s_openapi::api::core::v1::{
    Container, ContainerPort, ExecAction, HTTPGetAction, Lifecycle, LifecycleHandler, PodSpec, PodTemplateSpec, Probe,
    VolumeMount,
};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use perdure_api::ValidCache;
use perdure_api::contract::role::{PRIMARY, READS_LABEL, ROLE_LABEL};
use perdure_api::contract::{VERSION, control, pod as layout};

use super::inputs::ClusterState;
use super::metadata::{instance_labels, map};
use super::{placement, pod, resources, revision, volumes};
use crate::names;

pub const DATA_VOLUME: &str = "data";

/// Time for the final snapshot of a large data set. A pod that is done sooner goes sooner.
const TERMINATION_GRACE_SECONDS: i64 = 900;

pub fn template(cache: &ValidCache, state: &ClusterState<'_>) -> PodTemplateSpec {
    let mut labels = instance_labels(cache);
    // A lone instance plays every role, and needs no API server to be found. Several label themselves.
    if state.replicas == 1 {
        labels.extend(map([(ROLE_LABEL, PRIMARY), (READS_LABEL, "true")]));
    }
    let annotations = map([
        (names::RESTART_INPUTS_ANNOTATION, &revision::restart_inputs(cache).to_string()),
        (names::CONTRACT_ANNOTATION, VERSION),
        ("kubectl.kubernetes.io/default-container", layout::SERVER_CONTAINER),
    ]);
    let mut pod_volumes = vec![volumes::run(), volumes::instance_inputs(cache), volumes::api()];
    let server_mounts = vec![volumes::mount(DATA_VOLUME, layout::VOLUME_DIR), volumes::mount("run", layout::RUN_DIR)];
    let mut sidecar_mounts = [server_mounts.clone(), volumes::input_mounts()].concat();
    for (index, claim) in volumes::target_claims(cache).into_iter().enumerate() {
        // A claim's own name may be too long for a volume's, and may hold dots.
        let name = format!("backups-{index}");
        pod_volumes.push(volumes::claim(&name, claim));
        sidecar_mounts.push(volumes::mount(&name, layout::claim_dir(claim)));
    }
    let spec = PodSpec {
        init_containers: Some(vec![sidecar(cache, state.image, sidecar_mounts)]),
        containers: vec![server(cache, state.image, server_mounts)],
        termination_grace_period_seconds: Some(TERMINATION_GRACE_SECONDS),
        priority_class_name: cache.pod.priority_class_name.clone(),
        affinity: Some(placement::instance_affinity(cache, state)),
        topology_spread_constraints: Some(placement::spread_constraints(cache, state)),
        ..pod::spec(cache, state.assigned_group, pod_volumes)
    };
    PodTemplateSpec { metadata: Some(pod::metadata(cache, labels, annotations)), spec: Some(spec) }
}

/// It has no liveness probe: a restart would only begin a long load again, or cut a long command short.
fn server(cache: &ValidCache, image: &str, mounts: Vec<VolumeMount>) -> Container {
    // Whatever ends the pod, a drain included, a primary hands over before its server is told to stop.
    let hand_over = ExecAction { command: Some(control::HAND_OVER_COMMAND.map(String::from).into()) };
    let pre_stop = Some(LifecycleHandler { exec: Some(hand_over), ..Default::default() });
    Container {
        name: layout::SERVER_CONTAINER.into(),
        ports: Some(vec![port("redis", layout::SERVER_PORT)]),
        resources: Some(resources::written(&cache.resources)),
        // It passes once there is a config to start from. A restore takes as long as it takes.
        startup_probe: Some(probe(control::STARTUP_PATH, 1, i32::MAX)),
        readiness_probe: Some(probe(control::READINESS_PATH, 2, 5)),
        lifecycle: Some(Lifecycle { pre_stop, ..Default::default() }),
        ..pod::container(cache, image, &layout::SERVER_COMMAND, Vec::new(), mounts)
    }
}

fn sidecar(cache: &ValidCache, image: &str, mounts: Vec<VolumeMount>) -> Container {
    Container {
        name: layout::SIDECAR_CONTAINER.into(),
        restart_policy: Some("Always".into()),
        ports: Some(vec![port("control", layout::CONTROL_PORT)]),
        resources: Some(resources::sidecar(cache)),
        liveness_probe: Some(probe(control::LIVENESS_PATH, 10, 6)),
        ..pod::container(cache, image, &layout::SIDECAR_COMMAND, pod::sidecar_env(cache), mounts)
    }
}

fn port(name: &str, number: u16) -> ContainerPort {
    let protocol = Some("TCP".into());
    ContainerPort { name: Some(name.into()), protocol, container_port: number.into(), ..Default::default() }
}

fn probe(path: &str, period_seconds: i32, failures: i32) -> Probe {
    let port = IntOrString::Int(layout::CONTROL_PORT.into());
    Probe {
        http_get: Some(HTTPGetAction { path: Some(path.into()), port, ..Default::default() }),
        period_seconds: Some(period_seconds),
        timeout_seconds: Some(5),
        failure_threshold: Some(failures),
        ..Default::default()
    }
}
