//! The sidecar's account, which reaches its own cache's objects and Secrets, each by name, and nothing else.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::ServiceAccount;
use k8s_openapi::api::rbac::v1::{PolicyRule, Role, RoleBinding, RoleRef, Subject};
use perdure_api::ValidCache;

use super::inputs::ClusterState;
use super::metadata::{non_empty, owned};
use crate::names;

pub fn account(cache: &ValidCache) -> ServiceAccount {
    let metadata = owned(cache, &names::account(&cache.settings.cache.name));
    ServiceAccount { metadata, automount_service_account_token: Some(false), ..Default::default() }
}

pub fn role(cache: &ValidCache, state: &ClusterState<'_>) -> Role {
    let name = &cache.settings.cache.name;
    let ordinals: BTreeSet<_> = (0..state.replicas).chain(state.instances.iter().map(|it| it.ordinal())).collect();
    let rules = [
        rule("", "configmaps", &["get", "list", "watch"], [names::config_map(name)]),
        rule("", "secrets", &["get"], cache.settings.secrets().into_iter().map(str::to_owned)),
        rule("", "pods", &["get", "patch"], ordinals.into_iter().map(|ordinal| names::pod(name, ordinal))),
        rule("coordination.k8s.io", "leases", &["get", "update"], state.has_lease.then(|| name.clone())),
    ];
    Role { metadata: owned(cache, &names::account(name)), rules: Some(rules.into_iter().flatten().collect()) }
}

/// `None` if there are no names, because such a rule would open every object of its kind.
fn rule(group: &str, resource: &str, verbs: &[&str], names: impl IntoIterator<Item = String>) -> Option<PolicyRule> {
    Some(PolicyRule {
        api_groups: Some(vec![group.into()]),
        resources: Some(vec![resource.into()]),
        resource_names: Some(non_empty(Vec::from_iter(names))?),
        verbs: verbs.iter().map(ToString::to_string).collect(),
        non_resource_urls: None,
    })
}

/// When the spec names another account, the pods that still run under the old one keep their rights.
pub fn role_binding(cache: &ValidCache, state: &ClusterState<'_>) -> RoleBinding {
    let name = names::account(&cache.settings.cache.name);
    let in_use = state.instances.iter().filter_map(|it| it.pod().spec.as_ref()?.service_account_name.as_ref());
    let accounts: BTreeSet<_> = in_use.chain(&cache.pod.service_account_name).chain([&name]).collect();
    let subjects = accounts.into_iter().map(|account| Subject {
        kind: "ServiceAccount".into(),
        name: account.clone(),
        namespace: Some(cache.settings.cache.namespace.clone()),
        api_group: None,
    });
    let role_ref = RoleRef { api_group: "rbac.authorization.k8s.io".into(), kind: "Role".into(), name: name.clone() };
    RoleBinding { metadata: owned(cache, &name), role_ref, subjects: Some(subjects.collect()) }
}
