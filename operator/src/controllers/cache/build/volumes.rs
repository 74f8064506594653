//! The volumes of the instances and the drills, and their mounts.

use std::collections::BTreeSet;
use std::path::Path;

use k8s_openapi::api::core::v1::{
    ConfigMapProjection, DownwardAPIProjection, DownwardAPIVolumeFile, EmptyDirVolumeSource, KeyToPath,
    ObjectFieldSelector, PersistentVolumeClaimVolumeSource, ProjectedVolumeSource, SecretProjection,
    ServiceAccountTokenProjection, Volume, VolumeMount, VolumeProjection,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use perdure_api::contract::pod as layout;
use perdure_api::contract::settings::Location;
use perdure_api::{ValidCache, cache, password};

use crate::names;

/// The claims that the backup targets are on.
pub fn target_claims(cache: &ValidCache) -> BTreeSet<&str> {
    (cache.settings.targets.iter())
        .filter_map(|target| match &target.location {
            Location::Claim { claim_name } => Some(claim_name.as_str()),
            _ => None,
        })
        .collect()
}

pub fn mount(name: &str, path: impl AsRef<Path>) -> VolumeMount {
    VolumeMount { name: name.into(), mount_path: path.as_ref().display().to_string(), ..Default::default() }
}

pub fn read_only_mount(name: &str, path: impl AsRef<Path>) -> VolumeMount {
    VolumeMount { read_only: Some(true), ..mount(name, path) }
}

pub fn input_mounts() -> Vec<VolumeMount> {
    vec![read_only_mount("inputs", layout::INPUT_DIR), read_only_mount("api", layout::API_DIR)]
}

pub fn claim(name: &str, claim_name: &str) -> Volume {
    let source = PersistentVolumeClaimVolumeSource { claim_name: claim_name.into(), read_only: None };
    Volume { name: name.into(), persistent_volume_claim: Some(source), ..Default::default() }
}

pub fn scratch() -> Volume {
    Volume { name: "scratch".into(), empty_dir: Some(Default::default()), ..Default::default() }
}

/// The rendered config holds the password, so it stays off the node's disk.
pub fn run() -> Volume {
    let source = EmptyDirVolumeSource { medium: Some("Memory".into()), size_limit: Some(Quantity("4Mi".into())) };
    Volume { name: "run".into(), empty_dir: Some(source), ..Default::default() }
}

pub fn instance_inputs(cache: &ValidCache) -> Volume {
    let name = &cache.settings.cache.name;
    let password = secret(names::auth_secret(name), password::KEY, layout::PASSWORD_FILE);
    let token = secret(names::control_secret(name), names::TOKEN_KEY, layout::TOKEN_FILE);
    projected("inputs", Some(0o440), vec![settings(cache), password, token])
}

pub fn drill_inputs(cache: &ValidCache) -> Volume {
    projected("inputs", None, vec![settings(cache)])
}

/// What Kubernetes would mount into every container; the server, which faces clients, is not to have it.
pub fn api() -> Volume {
    let token = ServiceAccountTokenProjection { path: "token".into(), expiration_seconds: Some(3607), audience: None };
    let field_ref = Some(pod_field("metadata.namespace"));
    let items = Some(vec![DownwardAPIVolumeFile { path: "namespace".into(), field_ref, ..Default::default() }]);
    let sources = vec![
        VolumeProjection { service_account_token: Some(token), ..Default::default() },
        config_map("kube-root-ca.crt".into(), "ca.crt", "ca.crt"),
        VolumeProjection { downward_api: Some(DownwardAPIProjection { items }), ..Default::default() },
    ];
    projected("api", None, sources)
}

pub fn from_spec(volume: cache::Volume) -> Volume {
    let cache::Volume { name, config_map, secret, projected, empty_dir, persistent_volume_claim, csi } = volume;
    Volume { name, config_map, secret, projected, empty_dir, persistent_volume_claim, csi, ..Default::default() }
}

pub fn pod_field(path: &str) -> ObjectFieldSelector {
    ObjectFieldSelector { api_version: Some("v1".into()), field_path: path.into() }
}

fn projected(name: &str, default_mode: Option<i32>, sources: Vec<VolumeProjection>) -> Volume {
    let source = ProjectedVolumeSource { default_mode, sources: Some(sources) };
    Volume { name: name.into(), projected: Some(source), ..Default::default() }
}

fn settings(cache: &ValidCache) -> VolumeProjection {
    config_map(names::config_map(&cache.settings.cache.name), layout::SETTINGS_KEY, layout::SETTINGS_FILE)
}

fn config_map(name: String, key: &str, file: &str) -> VolumeProjection {
    let source = ConfigMapProjection { name, items: Some(vec![item(key, file)]), optional: None };
    VolumeProjection { config_map: Some(source), ..Default::default() }
}

fn secret(name: String, key: &str, file: &str) -> VolumeProjection {
    let source = SecretProjection { name, items: Some(vec![item(key, file)]), optional: None };
    VolumeProjection { secret: Some(source), ..Default::default() }
}

fn item(key: &str, file: &str) -> KeyToPath {
    let file_name = file.rsplit_once('/').map_or(file, |(_, name)| name);
    KeyToPath { key: key.into(), path: file_name.into(), mode: None }
}
