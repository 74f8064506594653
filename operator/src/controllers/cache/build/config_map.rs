//! The ConfigMap that holds the sidecar's settings.

use k8s_openapi::api::core::v1::ConfigMap;
use perdure_api::ValidCache;
use perdure_api::contract::pod::SETTINGS_KEY;
use serde_json::json;

use super::inputs::ClusterState;
use super::metadata::{map, owned};
use crate::names;

pub fn settings(cache: &ValidCache, state: &ClusterState<'_>) -> ConfigMap {
    let mut settings = cache.settings.clone();
    let retained = state.claims.iter().filter(|claim| claim.ordinal() >= settings.replication.instances);
    settings.replication.retained = retained.map(|claim| claim.ordinal() + 1).max().unwrap_or(0);
    let document = format!("{:#}\n", json!(settings));
    let metadata = owned(cache, &names::config_map(&cache.settings.cache.name));
    ConfigMap { metadata, data: Some(map([(SETTINGS_KEY, &document)])), ..Default::default() }
}
