//! The objects that make up a cache, as a pure function of its validated spec and of what already runs.
//!
//! Server-side apply makes us the owner of every field that is sent, so a field that is not ours stays `None`.

mod config_map;
pub mod drill;
mod inputs;
mod instance;
mod metadata;
mod placement;
mod pod;
mod policies;
mod rbac;
pub mod resources;
pub mod revision;
mod secrets;
mod services;
mod stateful_set;
mod volumes;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{ConfigMap, Secret, Service, ServiceAccount};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::api::rbac::v1::{Role, RoleBinding};
use perdure_api::ValidCache;

pub use self::inputs::{ClusterState, Credentials};

pub struct Children {
    pub services: [Service; 3],
    pub secrets: Vec<Secret>,
    pub account: ServiceAccount,
    pub role: Role,
    pub role_binding: RoleBinding,
    pub config_map: ConfigMap,
    pub stateful_set: StatefulSet,
    pub budget: Option<PodDisruptionBudget>,
    pub network_policy: Option<NetworkPolicy>,
}

pub fn children(cache: &ValidCache, credentials: &Credentials, state: &ClusterState<'_>) -> Children {
    let auth = secrets::auth(cache, credentials, state.claims);
    Children {
        services: [services::primary(cache, state), services::reads(cache), services::headless(cache)],
        secrets: auth.into_iter().chain([secrets::control(cache, credentials)]).collect(),
        account: rbac::account(cache),
        role: rbac::role(cache, state),
        role_binding: rbac::role_binding(cache, state),
        config_map: config_map::settings(cache, state),
        stateful_set: stateful_set::instances(cache, state),
        budget: (state.replicas > 1).then(|| policies::budget(cache)),
        network_policy: policies::network(cache),
    }
}

/// Its content is the sidecars' to write.
pub fn lease(cache: &ValidCache) -> Lease {
    Lease { metadata: metadata::owned(cache, &cache.settings.cache.name), spec: None }
}

#[cfg(test)]
mod tests {
    use kube::ResourceExt;
    use serde_json::{Value, json};

    use super::*;
    use crate::controllers::cache::fixtures::{Scene, children, claim, valid};
    use crate::controllers::cache::observe::DataClaim;
    use crate::names;

    const TARGETS: &str = "{resources: {requests: {cpu: 1}, limits: {memory: 1Gi}}, storage: {storageClassName: fast},
        backup: {targets: [{name: far, s3: {bucket: bucket, credentialsSecret: s3}},
        {name: a, volume: {claimName: backups}}, {name: b, volume: {claimName: backups}}]}}";

    #[test]
    fn every_service_selects_the_pod() {
        let built = children(&valid(TARGETS), "perdure:1");
        let labels = built.stateful_set.spec.unwrap().template.metadata.unwrap().labels.unwrap();
        for service in &built.services {
            let selector = service.spec.clone().unwrap().selector.unwrap();
            assert!(selector.iter().all(|(key, value)| labels.get(key) == Some(value)), "{}", service.name_any());
        }
    }

    #[test]
    fn the_role_names_every_object_that_it_opens() {
        let opened = |spec| {
            let built = children(&valid(spec), "perdure:1");
            assert_eq!(built.role_binding.subjects.unwrap()[0].name, built.account.metadata.name.unwrap());
            let rules = built.role.rules.unwrap();
            rules.into_iter().map(|rule| rule.resource_names.unwrap().join(" ")).collect::<Vec<_>>()
        };
        assert_eq!(opened("{}"), ["carts-settings", "carts-auth", "carts-0", "carts"]);
        assert_eq!(opened(TARGETS)[1], "carts-auth s3");
        assert_eq!(opened("{instances: 3, tls: {secret: cert}}")[1..3], ["carts-auth cert", "carts-0 carts-1 carts-2"]);
    }

    #[test]
    fn a_replicated_cache_leaves_roles_to_its_sidecars_and_keeps_its_selectors() {
        let [lone, three] = ["{}", "{instances: 3}"].map(|spec| children(&valid(spec), "perdure:1"));
        for (before, after) in lone.services.iter().zip(&three.services) {
            assert_eq!(before.spec.as_ref().unwrap().selector, after.spec.as_ref().unwrap().selector);
        }
        assert_eq!(json!(three.services[0])["spec"]["ports"][0]["targetPort"], 6380);
        let template = three.stateful_set.spec.unwrap().template;
        let labels = template.metadata.unwrap().labels.unwrap();
        assert!(!labels.contains_key("perdure.dev/role") && !labels.contains_key("perdure.dev/reads"));
        assert!(lone.budget.is_none(), "it would stop every drain");
        assert!(three.budget.unwrap().spec.unwrap().max_unavailable.is_some());
    }

    #[test]
    fn the_service_keeps_to_the_primarys_port_until_the_surplus_pods_are_gone() {
        let pods = Scene::running("{instances: 3}").instances;
        let port = |instances| {
            let state = ClusterState { replicas: 1, instances, ..ClusterState::default() };
            json!(services::primary(&valid("{}"), &state))["spec"]["ports"][0]["targetPort"].clone()
        };
        assert_eq!([port(&pods[..2]), port(&pods[..1])], [json!(6380), json!("redis")]);
    }

    #[test]
    fn the_users_settings_reach_pods_services_and_drills() {
        let cache = valid(
            "{image: mine, tls: {secret: cert}, service: {type: LoadBalancer, labels: {a: b}, annotations: {c: d}},
              networkPolicy: {from: [{podSelector: {matchLabels: {app: shop}}}]},
              backup: {targets: [{name: near, volume: {claimName: backups}}]},
              pod: {nodeSelector: {disk: ssd}, tolerations: [{key: cache, operator: Exists}], priorityClassName: high,
                    labels: {team: shop}, annotations: {e: f}, imagePullSecrets: [{name: pull}], serviceAccountName: me,
                    affinity: {nodeAffinity: {}}}}",
        );
        let built = children(&cache, "perdure:1");
        let job = drill::job(&cache, &cache.settings.targets[0], "carts-drill-1", "perdure:1", None);
        for pod in [built.stateful_set.spec.clone().unwrap().template, job.spec.clone().unwrap().template] {
            let pod = json!(pod);
            assert_eq!([&pod["metadata"]["labels"]["team"], &pod["metadata"]["annotations"]["e"]], ["shop", "f"]);
            let spec = &pod["spec"];
            assert_eq!([&spec["nodeSelector"]["disk"], &spec["tolerations"][0]["key"]], ["ssd", "cache"]);
            assert_eq!([&spec["serviceAccountName"], &spec["imagePullSecrets"][0]["name"]], ["me", "pull"]);
            assert!(spec["containers"][0]["image"] == "mine" && spec["affinity"]["nodeAffinity"].is_object());
        }
        let pod = built.stateful_set.spec.unwrap().template.spec.unwrap();
        assert!(pod.priority_class_name.is_some() && pod.affinity.unwrap().pod_anti_affinity.is_some());
        assert_ne!(json!(job)["spec"]["template"]["metadata"]["labels"][names::COMPONENT_LABEL], "server");
        let service = json!(built.services[0]);
        assert_eq!([&service["spec"]["type"], &service["metadata"]["annotations"]["c"]], ["LoadBalancer", "d"]);
        assert!(built.secrets[0].data.as_ref().unwrap()["uri"].0.starts_with(b"rediss://"));
        assert_eq!(built.role_binding.subjects.unwrap().len(), 2);
        let policy = json!(built.network_policy.unwrap());
        assert_eq!(policy["spec"]["ingress"][0]["from"][0]["podSelector"]["matchLabels"]["app"], "shop");
    }

    #[test]
    fn the_users_variables_volumes_and_ids_reach_every_container() {
        let cache = valid(
            "{backup: {targets: [{name: near, volume: {claimName: backups}}]},
              pod: {env: [{name: HTTPS_PROXY, value: 'http://proxy'}], securityContext: {runAsUser: 7},
                    volumes: [{name: roots, configMap: {name: ca}}], volumeMounts: [{name: roots, mountPath: /roots}]}}",
        );
        let job = drill::job(&cache, &cache.settings.targets[0], "carts-drill-1", "perdure:1", None);
        let set = children(&cache, "perdure:1").stateful_set;
        for pod in [set.spec.unwrap().template, job.spec.unwrap().template] {
            let pod = pod.spec.unwrap();
            let ids = pod.security_context.unwrap();
            assert_eq!((ids.run_as_user, ids.fs_group, ids.run_as_non_root), (Some(7), Some(65532), Some(true)));
            assert!(pod.volumes.unwrap().iter().any(|volume| volume.name == "roots"));
            for container in pod.containers.into_iter().chain(pod.init_containers.into_iter().flatten()) {
                assert!(container.env.unwrap().iter().any(|variable| variable.name == "HTTPS_PROXY"));
                assert!(container.volume_mounts.unwrap().iter().any(|mount| mount.mount_path == "/roots"));
            }
        }
    }

    #[test]
    fn clients_are_told_the_services_port_and_no_password_if_there_is_none() {
        let cache = valid("{auth: {enabled: false}, service: {port: 7000}}");
        let auth = secrets::auth(&cache, &Credentials { password: String::new(), token: String::new() }, &[]).unwrap();
        let auth = auth.data.unwrap();
        assert_eq!(
            [&auth["uri"].0[..], &auth["port"].0, &auth["password"].0],
            [&b"redis://carts.shop.svc:7000"[..], b"7000", b""]
        );
        let ports = children(&cache, "perdure:1").services.map(|it| it.spec.unwrap().ports.unwrap()[0].port);
        assert_eq!(ports, [7000, 7000, 6379]);
    }

    #[test]
    fn the_password_is_in_its_secret_and_nowhere_else() {
        let built = children(&valid(TARGETS), "perdure:1");
        let auth = built.secrets[0].data.as_ref().unwrap();
        assert_eq!(auth["password"].0, b"p@ss word");
        assert_eq!(auth["uri"].0, b"redis://default:p%40ss%20word@carts.shop.svc:6379");
        for text in [json!(built.config_map).to_string(), json!(built.stateful_set).to_string()] {
            assert!(!text.contains("p@ss") && !text.contains("t0ken"));
        }
    }

    #[test]
    fn a_generated_password_is_owned_by_the_claims_too() {
        let owners = |spec| {
            let credentials = Credentials { password: "p".into(), token: "t".into() };
            let auth = secrets::auth(&valid(spec), &credentials, &[claim(0, "a"), claim(2, "b")]).unwrap();
            auth.metadata.owner_references.unwrap().into_iter().map(|owner| owner.name).collect::<Vec<_>>()
        };
        assert_eq!(owners("{}"), ["carts", "data-carts-0", "data-carts-2"]);
        assert_eq!(owners("{auth: {passwordSecret: mine}}"), ["carts"]);
    }

    #[test]
    fn pods_must_take_separate_nodes_unless_their_volumes_or_the_user_say_otherwise() {
        let rules = |spec: &str, nodes: [&str; 2]| {
            let claims = [claim(0, nodes[0]), claim(1, nodes[1])];
            let state = ClusterState { replicas: 3, claims: &claims, ..ClusterState::default() };
            let pod = stateful_set::instances(&valid(spec), &state).spec.unwrap().template.spec.unwrap();
            let of_nodes = pod.topology_spread_constraints.unwrap().into_iter();
            let of_nodes = of_nodes.filter(|rule| rule.topology_key == "kubernetes.io/hostname");
            of_nodes.map(|rule| rule.when_unsatisfiable).collect::<Vec<_>>()
        };
        assert_eq!(rules("{instances: 3}", ["a", "b"]), ["DoNotSchedule"]);
        assert!(rules("{instances: 3}", ["a", "a"]).is_empty());
        let own = |key| {
            let rule = format!("{{topologyKey: {key}, maxSkew: 1, whenUnsatisfiable: ScheduleAnyway}}");
            format!("{{instances: 3, pod: {{topologySpreadConstraints: [{rule}]}}}}")
        };
        assert_eq!(rules(&own("rack"), ["a", "b"]), ["DoNotSchedule"]);
        assert_eq!(rules(&own("kubernetes.io/hostname"), ["a", "b"]), ["ScheduleAnyway"]);
    }

    #[test]
    fn a_pod_with_a_new_volume_avoids_the_nodes_of_retained_ones() {
        let avoided = |claims: &[DataClaim]| {
            let state = ClusterState { replicas: 3, claims, ..ClusterState::default() };
            let set = json!(stateful_set::instances(&valid("{instances: 3}"), &state));
            let wishes = &set["spec"]["template"]["spec"]["affinity"]["nodeAffinity"];
            wishes["preferredDuringSchedulingIgnoredDuringExecution"][0]["preference"]["matchFields"].clone()
        };
        let not_on = |node| json!({"key": "metadata.name", "operator": "NotIn", "values": [node]});
        assert_eq!(avoided(&[claim(1, "b"), claim(2, "c")]), json!([not_on("b"), not_on("c")]));
        assert_eq!(avoided(&[claim(0, "a"), claim(1, "b"), claim(2, "c")]), Value::Null);
    }

    #[test]
    fn a_users_secret_under_our_name_is_left_alone() {
        let built = children(&valid("{auth: {passwordSecret: carts-auth}}"), "perdure:1");
        assert_eq!(built.secrets.iter().map(Secret::name_any).collect::<Vec<_>>(), ["carts-control"]);
    }

    #[test]
    fn a_claim_that_two_targets_share_is_mounted_once() {
        let pod = children(&valid(TARGETS), "perdure:1").stateful_set.spec.unwrap().template.spec.unwrap();
        let mounts = pod.init_containers.unwrap().remove(0).volume_mounts.unwrap();
        assert_eq!(mounts.iter().filter(|mount| mount.mount_path == "/mnt/perdure/backups").count(), 1);
    }
}
