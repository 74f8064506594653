//! What the pods of the instances and of the drills have in common, with what `spec.pod` adds to both.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{
    Capabilities, Container, EnvVar, EnvVarSource, PodSecurityContext, PodSpec, SeccompProfile, SecurityContext,
    Volume, VolumeMount,
};
use kube::api::ObjectMeta;
use perdure_api::ValidCache;
use perdure_api::cache::LogFormat;
use perdure_api::contract::pod as layout;

use super::metadata::non_empty;
use super::volumes;
use crate::names;

pub fn metadata(
    cache: &ValidCache,
    mut labels: BTreeMap<String, String>,
    mut annotations: BTreeMap<String, String>,
) -> ObjectMeta {
    labels.extend(names::labels(&cache.settings.cache.name));
    labels.extend(cache.pod.labels.clone());
    annotations.extend(cache.pod.annotations.clone());
    ObjectMeta { labels: Some(labels), annotations: non_empty(annotations), ..Default::default() }
}

pub fn spec(cache: &ValidCache, assigned_group: Option<i64>, mut volumes: Vec<Volume>) -> PodSpec {
    let user = cache.pod.clone();
    volumes.extend(user.volumes.into_iter().map(volumes::from_spec));
    PodSpec {
        service_account_name: user.service_account_name.or_else(|| Some(names::account(&cache.settings.cache.name))),
        automount_service_account_token: Some(false),
        enable_service_links: Some(false),
        security_context: Some(security_context(user.security_context.unwrap_or_default(), assigned_group)),
        node_selector: non_empty(user.node_selector),
        tolerations: non_empty(user.tolerations),
        image_pull_secrets: non_empty(user.image_pull_secrets),
        volumes: Some(volumes),
        ..Default::default()
    }
}

/// Each of the user's fields replaces our default.
fn security_context(user: PodSecurityContext, assigned_group: Option<i64>) -> PodSecurityContext {
    let id = assigned_group.is_none().then_some(layout::USER_ID);
    let seccomp_profile = SeccompProfile { type_: "RuntimeDefault".into(), localhost_profile: None };
    PodSecurityContext {
        run_as_non_root: user.run_as_non_root.or(Some(true)),
        run_as_user: user.run_as_user.or(id),
        run_as_group: user.run_as_group.or(id),
        fs_group: user.fs_group.or(assigned_group).or(id),
        fs_group_change_policy: user.fs_group_change_policy.or(Some("OnRootMismatch".into())),
        seccomp_profile: user.seccomp_profile.or(Some(seccomp_profile)),
        ..user
    }
}

pub fn container(
    cache: &ValidCache,
    default_image: &str,
    command: &[&str],
    env: Vec<EnvVar>,
    mounts: Vec<VolumeMount>,
) -> Container {
    Container {
        image: Some(cache.image.as_deref().unwrap_or(default_image).into()),
        command: Some(command.iter().map(ToString::to_string).collect()),
        env: non_empty([env, cache.pod.env.clone()].concat()),
        volume_mounts: Some([mounts, cache.pod.volume_mounts.clone()].concat()),
        security_context: Some(SecurityContext {
            allow_privilege_escalation: Some(false),
            read_only_root_filesystem: Some(true),
            capabilities: Some(Capabilities { drop: Some(vec!["ALL".into()]), add: None }),
            ..Default::default()
        }),
        termination_message_policy: Some("FallbackToLogsOnError".into()),
        ..Default::default()
    }
}

pub fn sidecar_env(cache: &ValidCache) -> Vec<EnvVar> {
    let value = |name: &str, value: &str| EnvVar { name: name.into(), value: Some(value.into()), value_from: None };
    let field = |name: &str, path| {
        let source = EnvVarSource { field_ref: Some(volumes::pod_field(path)), ..Default::default() };
        EnvVar { name: name.into(), value: None, value_from: Some(source) }
    };
    let log_format = match cache.settings.log_format {
        LogFormat::Text => "text",
        LogFormat::Json => "json",
    };
    vec![
        value(layout::NAMESPACE_VAR, &cache.settings.cache.namespace),
        value(layout::CONFIG_MAP_VAR, &names::config_map(&cache.settings.cache.name)),
        value(layout::LOG_FORMAT_VAR, log_format),
        field(layout::POD_UID_VAR, "metadata.uid"),
        field(layout::POD_IP_VAR, "status.podIP"),
        field(layout::NODE_VAR, "spec.nodeName"),
    ]
}
