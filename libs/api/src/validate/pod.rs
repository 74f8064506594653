//! Checks that the variables and volumes which users add to the pods leave the pods' own alone.

use std::collections::BTreeSet;
use std::path::{Component, Path};

use serde_json::json;

use crate::cache::PodSettings;
use crate::cache::rules::{
    TAKEN_VARIABLE, TAKEN_VARIABLE_RULE, TAKEN_VOLUME, TAKEN_VOLUME_RULE, VOLUME_SOURCE_RULE, VOLUME_SOURCES,
};
use crate::contract::pod::{API_DIR, CLAIMS_DIR, INPUT_DIR, RUN_DIR, SCRATCH_DIR, VOLUME_DIR};
use crate::invalid::Invalid;
use crate::schema::matches;

/// A mount in or over one of these would hide the data, or take it off its volume.
const OWN_DIRS: [&str; 6] = [VOLUME_DIR, RUN_DIR, INPUT_DIR, CLAIMS_DIR, SCRATCH_DIR, API_DIR];

pub(super) fn check(pod: &PodSettings, invalid: &mut Invalid) {
    for (index, _) in pod.env.iter().enumerate().filter(|(_, variable)| matches(TAKEN_VARIABLE, &variable.name)) {
        invalid.add(format!("spec.pod.env[{index}].name"), TAKEN_VARIABLE_RULE);
    }
    let mut names = BTreeSet::new();
    for (index, volume) in pod.volumes.iter().enumerate() {
        let (path, written) = (format!("spec.pod.volumes[{index}]"), json!(volume));
        if matches(TAKEN_VOLUME, &volume.name) {
            invalid.add(format!("{path}.name"), TAKEN_VOLUME_RULE);
        }
        if !names.insert(&volume.name) {
            invalid.add(&path, "has the name of an earlier volume");
        }
        if VOLUME_SOURCES.iter().filter(|source| written.get(source).is_some()).count() != 1 {
            invalid.add(path, VOLUME_SOURCE_RULE);
        }
    }
    for (index, mount) in pod.volume_mounts.iter().enumerate() {
        let (path, dir) = (format!("spec.pod.volumeMounts[{index}]"), Path::new(&mount.mount_path));
        if !names.contains(&mount.name) {
            invalid.add(format!("{path}.name"), "must be the name of one of pod.volumes");
        }
        if !dir.is_absolute() || dir.components().any(|part| part == Component::ParentDir) {
            invalid.add(format!("{path}.mountPath"), "must be an absolute path without ..");
        } else if let Some(own) = OWN_DIRS.iter().find(|own| dir.starts_with(own) || Path::new(own).starts_with(dir)) {
            invalid.add(format!("{path}.mountPath"), format!("must not be in or above {own}, which the pod uses"));
        }
    }
}
