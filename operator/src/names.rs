//! The names and labels of a cache's objects. Users and selectors depend on them, so they never change.

use std::collections::BTreeMap;

use kube::api::ObjectMeta;
pub use perdure_api::contract::pod::{
    CACHE_LABEL, TOKEN_KEY, auth_secret, control_secret, data_claim, headless_service, pod_name as pod,
};

/// Our field manager, our name in events, and the value of [`MANAGED_BY_LABEL`].
pub const MANAGER: &str = "perdure-operator";

pub const MANAGED_BY_LABEL: &str = "app.kubernetes.io/managed-by";
pub const COMPONENT_LABEL: &str = "app.kubernetes.io/component";
/// On a drill's Job: the name of its target.
pub const TARGET_LABEL: &str = "perdure.dev/target";

/// In a drill's pod.
pub const DRILL_CONTAINER: &str = "drill";

/// On a pod: the parts of the spec that only a restart can change.
pub const RESTART_INPUTS_ANNOTATION: &str = "perdure.dev/restart-inputs";
/// On a claim: the node on which its pod last ran, which a pod that cannot be scheduled no longer says.
pub const NODE_ANNOTATION: &str = "perdure.dev/node";
/// On a pod: the [version of the contract](perdure_api::contract::VERSION) that it was made under.
pub const CONTRACT_ANNOTATION: &str = "perdure.dev/contract";

pub fn read_service(cache: &str) -> String {
    format!("{cache}-ro")
}

pub fn config_map(cache: &str) -> String {
    format!("{cache}-settings")
}

/// The ServiceAccount, the Role and the RoleBinding.
pub fn account(cache: &str) -> String {
    format!("{cache}-sidecar")
}

/// The labels of every object that we make.
pub fn labels(cache: &str) -> BTreeMap<String, String> {
    [
        ("app.kubernetes.io/name", "perdure"),
        ("app.kubernetes.io/instance", cache),
        (MANAGED_BY_LABEL, MANAGER),
        (CACHE_LABEL, cache),
    ]
    .map(|(key, value)| (key.to_owned(), value.to_owned()))
    .into()
}

/// The cache that we made this object for, if we did.
pub fn cache_of(object: &ObjectMeta) -> Option<&str> {
    let labels = object.labels.as_ref()?;
    labels.get(CACHE_LABEL).filter(|_| labels.get(MANAGED_BY_LABEL).is_some_and(|by| by == MANAGER)).map(String::as_str)
}
