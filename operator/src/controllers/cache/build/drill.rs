//! A drill's Job. It restores from the target alone, so it has neither the cache's volume nor its password.

use k8s_openapi::api::batch::v1::{Job, JobSpec};
use k8s_openapi::api::core::v1::{Container, PodSpec, PodTemplateSpec};
use perdure_api::ValidCache;
use perdure_api::contract::pod as layout;
use perdure_api::contract::settings::{Location, Target};

use super::metadata::{map, owned};
use super::{placement, pod, resources, volumes};
use crate::names;

/// A drill that hangs, or finds no node, fails after this long and lets the next one start.
const DEADLINE_SECONDS: i64 = 6 * 3600;

pub fn job(cache: &ValidCache, target: &Target, name: &str, image: &str, assigned_group: Option<i64>) -> Job {
    let labels = map([(names::COMPONENT_LABEL, "drill"), (names::TARGET_LABEL, &target.name)]);
    let mut metadata = owned(cache, name);
    metadata.labels.get_or_insert_default().extend(labels.clone());
    let template = PodTemplateSpec {
        metadata: Some(pod::metadata(cache, labels, map([]))),
        spec: Some(pod_spec(cache, target, image, assigned_group)),
    };
    let active_deadline_seconds = Some(DEADLINE_SECONDS);
    let spec = JobSpec { backoff_limit: Some(0), active_deadline_seconds, template, ..Default::default() };
    Job { metadata, spec: Some(spec), status: None }
}

fn pod_spec(cache: &ValidCache, target: &Target, image: &str, assigned_group: Option<i64>) -> PodSpec {
    let mut pod_volumes = vec![volumes::drill_inputs(cache), volumes::scratch(), volumes::api()];
    let mut mounts = volumes::input_mounts();
    mounts.push(volumes::mount("scratch", layout::SCRATCH_DIR));
    if let Location::Claim { claim_name } = &target.location {
        pod_volumes.push(volumes::claim("backups", claim_name));
        mounts.push(volumes::read_only_mount("backups", layout::claim_dir(claim_name)));
    }
    let container = Container {
        name: names::DRILL_CONTAINER.into(),
        args: Some(vec![target.name.clone()]),
        resources: Some(resources::drill(cache)),
        termination_message_path: Some(layout::REPORT_FILE.into()),
        ..pod::container(cache, image, &layout::DRILL_COMMAND, pod::sidecar_env(cache), mounts)
    };
    PodSpec {
        containers: vec![container],
        restart_policy: Some("Never".into()),
        affinity: placement::drill_affinity(cache, target),
        ..pod::spec(cache, assigned_group, pod_volumes)
    }
}
