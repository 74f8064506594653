//! A drill's Job. It restores from the target alone, so it has neither the cache's volume nor its password.

use std::collections::BTreeMap;

use k8s_openapi::api::batch::v1::Job;
use perdure_api::ValidCache;
use perdure_api::contract::pod as layout;
use perdure_api::contract::settings::{Location, Target};
use serde_json::{Value, json};

use super::{Child, instance_selector, placement, pod, resources};
use crate::names;

pub const CONTAINER: &str = "drill";
/// A drill that hangs, or finds no node, fails after this long and lets the next one start.
const DEADLINE_SECONDS: u32 = 6 * 3600;

pub fn job(cache: &ValidCache, target: &Target, name: &str, image: &str, assigned_group: Option<i64>) -> Child<Job> {
    let own = [(names::COMPONENT_LABEL, "drill"), (names::TARGET_LABEL, target.name.as_str())];
    let own: BTreeMap<_, _> = own.map(|(key, value)| (key.to_owned(), value.to_owned())).into();
    let mut labels = names::labels(&cache.settings.cache.name);
    labels.extend(own.clone());
    let mut template = json!({"metadata": {"labels": labels}, "spec": pod_spec(cache, target, image, assigned_group)});
    placement::apply_shared(cache, &mut template);
    // A lone instance's claim may be one that only one node can mount at a time.
    if matches!(target.location, Location::Claim { .. }) && cache.settings.replication.instances == 1 {
        let term = json!({"topologyKey": "kubernetes.io/hostname", "labelSelector": {"matchLabels": instance_selector(cache)}});
        template["spec"]["affinity"]["podAffinity"] = json!({"requiredDuringSchedulingIgnoredDuringExecution": [term]});
    }
    let spec = json!({"backoffLimit": 0, "activeDeadlineSeconds": DEADLINE_SECONDS, "template": template});
    Child::new(cache, name, json!({"spec": spec})).with("labels", &own)
}

fn pod_spec(cache: &ValidCache, target: &Target, image: &str, assigned_group: Option<i64>) -> Value {
    let mut mounts = pod::input_mounts();
    mounts.push(json!({"name": "scratch", "mountPath": layout::SCRATCH_DIR}));
    let mut volumes = vec![
        json!({"name": "inputs", "projected": {"sources": [pod::settings_source(cache)]}}),
        json!({"name": "scratch", "emptyDir": {}}),
        pod::api_volume(),
    ];
    if let Location::Claim { claim_name } = &target.location {
        mounts.push(json!({"name": "backups", "mountPath": layout::claim_dir(claim_name), "readOnly": true}));
        volumes.push(json!({"name": "backups", "persistentVolumeClaim": {"claimName": claim_name}}));
    }
    let mut spec = pod::confined_spec(cache, assigned_group);
    spec["restartPolicy"] = json!("Never");
    spec["volumes"] = json!(volumes);
    spec["containers"] = json!([{
        "name": CONTAINER,
        "image": cache.image.as_deref().unwrap_or(image),
        "command": layout::DRILL_COMMAND,
        "args": [target.name],
        "env": pod::environment(cache),
        "resources": resources::drill(cache),
        "securityContext": pod::restricted(),
        "terminationMessagePath": layout::REPORT_FILE,
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": mounts,
    }]);
    spec
}
