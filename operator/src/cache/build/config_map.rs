//! The ConfigMap that holds the sidecar's settings.

use k8s_openapi::api::core::v1::ConfigMap;
use perdure_api::ValidCache;
use perdure_api::contract::pod::SETTINGS_KEY;
use serde_json::json;

use super::Child;
use crate::names;

pub fn settings(cache: &ValidCache) -> Child<ConfigMap> {
    let document = format!("{:#}\n", json!(cache.settings));
    Child::new(cache, &names::config_map(&cache.settings.cache.name), json!({"data": {SETTINGS_KEY: document}}))
}
