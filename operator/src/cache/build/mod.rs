//! The objects that make up a cache, as a pure function of its validated spec and of what already runs.
//!
//! They are written as JSON, which reads like the manifests that they are and holds only the fields that we own.

mod config_map;
pub mod drill;
mod placement;
pub mod pod;
mod policies;
mod rbac;
mod resources;
mod secrets;
mod services;
mod stateful_set;

use std::collections::BTreeSet;
use std::marker::PhantomData;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Secret, Service, ServiceAccount};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::api::rbac::v1::{Role, RoleBinding};
use kube::Resource;
use perdure_api::{PersistentCache, ValidCache};
use serde_json::{Value, json};

use super::claims::DataClaim;
use super::instances::Instance;
use crate::names;

/// It has no `Debug`, so that it cannot reach a log.
pub struct Credentials {
    /// Empty if the cache has none.
    pub password: String,
    pub token: String,
}

/// What the objects depend on, beyond the spec.
#[derive(Default)]
pub struct Situation<'a> {
    /// The operator's own.
    pub image: &'a str,
    /// How many pods there are to be for now.
    pub replicas: u32,
    pub instances: &'a [Instance],
    /// Those of the instances, and those that earlier ones have left.
    pub claims: &'a [DataClaim],
    /// The running StatefulSet's, which cannot be edited.
    pub claim_template: Option<&'a PersistentVolumeClaim>,
    /// The group of the volumes, where the platform assigns the ids.
    pub assigned_group: Option<i64>,
    pub has_lease: bool,
}

impl Situation<'_> {
    /// Whether two of the pods that are to run last ran on one node.
    fn volumes_share_a_node(&self) -> bool {
        let node_of = |claim: &DataClaim| {
            let instance = self.instances.iter().find(|instance| instance.ordinal == claim.ordinal);
            claim.node().or_else(|| instance?.node()).map(str::to_owned)
        };
        let mut nodes = BTreeSet::new();
        let mut needed = self.claims.iter().filter(|claim| claim.ordinal < self.replicas).filter_map(node_of);
        !needed.all(|node| nodes.insert(node))
    }

    /// While a pod is yet to get its volume: the nodes of the volumes whose pods have not been placed again.
    fn nodes_to_keep_free(&self) -> Vec<&str> {
        let needed: Vec<_> = self.claims.iter().filter(|claim| claim.ordinal < self.replicas).collect();
        let is_placed = |ordinal| self.instances.iter().any(|it| it.ordinal == ordinal && it.node().is_some());
        let has_new_volume = needed.iter().filter_map(|claim| claim.node()).count() < self.replicas as usize;
        needed
            .into_iter()
            .filter(|claim| has_new_volume && !is_placed(claim.ordinal))
            .filter_map(DataClaim::node)
            .collect()
    }
}

pub struct Children {
    pub services: [Child<Service>; 3],
    pub secrets: Vec<Child<Secret>>,
    pub account: Child<ServiceAccount>,
    pub role: Child<Role>,
    pub role_binding: Child<RoleBinding>,
    pub config_map: Child<ConfigMap>,
    pub stateful_set: Child<StatefulSet>,
    pub budget: Option<Child<PodDisruptionBudget>>,
    pub network_policy: Option<Child<NetworkPolicy>>,
}

pub fn children(cache: &ValidCache, credentials: &Credentials, situation: &Situation<'_>) -> Children {
    let auth = secrets::auth(cache, credentials, situation.claims);
    Children {
        services: [services::primary(cache, situation), services::reads(cache), services::headless(cache)],
        secrets: auth.into_iter().chain([secrets::control(cache, credentials)]).collect(),
        account: rbac::account(cache),
        role: rbac::role(cache, situation),
        role_binding: rbac::role_binding(cache, situation),
        config_map: config_map::settings(cache, situation),
        stateful_set: stateful_set::instances(cache, situation),
        budget: (situation.replicas > 1).then(|| policies::budget(cache)),
        network_policy: policies::network(cache),
    }
}

/// Its content is the sidecars' to write.
pub fn lease(cache: &ValidCache) -> Child<Lease> {
    Child::new(cache, &cache.settings.cache.name, json!({}))
}

/// An object of kind `K` to apply, labelled as the cache's and owned by it.
pub struct Child<K>(Value, PhantomData<K>);

impl<K: Resource<DynamicType = ()>> Child<K> {
    fn new(cache: &ValidCache, name: &str, mut body: Value) -> Self {
        let owner = &cache.settings.cache;
        body["apiVersion"] = json!(K::api_version(&()));
        body["kind"] = json!(K::kind(&()));
        body["metadata"] = json!({
            "name": name,
            "namespace": owner.namespace,
            "labels": names::labels(&owner.name),
            "ownerReferences": [{
                "apiVersion": PersistentCache::api_version(&()),
                "kind": PersistentCache::kind(&()),
                "name": owner.name,
                "uid": owner.uid,
                "controller": true,
            }],
        });
        Self(body, PhantomData)
    }

    /// Adds to `labels` or `annotations`.
    fn with<'a>(mut self, section: &str, entries: impl IntoIterator<Item = (&'a String, &'a String)>) -> Self {
        for (key, value) in entries {
            self.0["metadata"][section][key] = json!(value);
        }
        self
    }

    /// Kubernetes removes an object only once all of its owners are gone.
    fn also_owned_by(mut self, claims: &[DataClaim]) -> Self {
        let owner = |claim: &DataClaim| {
            let metadata = &claim.object.metadata;
            json!({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "name": metadata.name, "uid": metadata.uid})
        };
        if let Some(owners) = self.0["metadata"]["ownerReferences"].as_array_mut() {
            owners.extend(claims.iter().map(owner));
        }
        self
    }

    pub fn name(&self) -> &str {
        self.0["metadata"]["name"].as_str().unwrap_or_default()
    }

    pub fn body(&self) -> &Value {
        &self.0
    }
}

/// Selects the cache's server pods, whatever their role.
fn instance_selector(cache: &ValidCache) -> Value {
    json!({names::CACHE_LABEL: cache.settings.cache.name, names::COMPONENT_LABEL: "server"})
}

#[cfg(test)]
mod tests {
    use serde::Serialize;
    use serde::de::DeserializeOwned;

    use super::super::fixtures::{Scene, children, claim, valid};
    use super::*;

    const TARGETS: &str = "{resources: {requests: {cpu: 1}, limits: {memory: 1Gi}}, storage: {storageClassName: fast},
        backup: {targets: [{name: far, s3: {bucket: bucket, credentialsSecret: s3}},
        {name: a, volume: {claimName: backups}}, {name: b, volume: {claimName: backups}}]}}";

    /// A misspelt field would be lost on the way through Kubernetes's own type.
    fn typed<K: Resource<DynamicType = ()> + DeserializeOwned + Serialize>(child: &Child<K>) -> K {
        let object: K = serde_json::from_value(child.body().clone()).expect("an object of its kind");
        assert_eq!(&json!(object), child.body());
        object
    }

    #[test]
    fn every_service_selects_the_pod() {
        let built = children(&valid(TARGETS), "perdure:1");
        let labels = typed(&built.stateful_set).spec.unwrap().template.metadata.unwrap().labels.unwrap();
        for service in &built.services {
            let selector = typed(service).spec.unwrap().selector.unwrap();
            assert!(selector.iter().all(|(key, value)| labels.get(key) == Some(value)), "{}", service.name());
        }
    }

    #[test]
    fn the_role_names_every_object_that_it_opens() {
        let opened = |spec| {
            let built = children(&valid(spec), "perdure:1");
            assert_eq!(
                typed(&built.role_binding).subjects.unwrap()[0].name,
                typed(&built.account).metadata.name.unwrap()
            );
            let rules = typed(&built.role).rules.unwrap();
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
            assert_eq!(typed(before).spec.unwrap().selector, typed(after).spec.unwrap().selector);
        }
        assert_eq!(three.services[0].body()["spec"]["ports"][0]["targetPort"], 6380);
        let template = typed(&three.stateful_set).spec.unwrap().template;
        let labels = template.metadata.unwrap().labels.unwrap();
        assert!(!labels.contains_key("perdure.dev/role") && !labels.contains_key("perdure.dev/reads"));
        assert!(lone.budget.is_none(), "it would stop every drain");
        assert!(typed(&three.budget.unwrap()).spec.unwrap().max_unavailable.is_some());
    }

    #[test]
    fn the_service_keeps_to_the_primarys_port_until_the_surplus_pods_are_gone() {
        let pods = Scene::running("{instances: 3}").instances;
        let port = |instances| {
            let situation = Situation { replicas: 1, instances, ..Situation::default() };
            services::primary(&valid("{}"), &situation).body()["spec"]["ports"][0]["targetPort"].clone()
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
        for pod in [typed(&built.stateful_set).spec.unwrap().template, typed(&job).spec.unwrap().template] {
            let pod = json!(pod);
            assert_eq!([&pod["metadata"]["labels"]["team"], &pod["metadata"]["annotations"]["e"]], ["shop", "f"]);
            let spec = &pod["spec"];
            assert_eq!([&spec["nodeSelector"]["disk"], &spec["tolerations"][0]["key"]], ["ssd", "cache"]);
            assert_eq!([&spec["serviceAccountName"], &spec["imagePullSecrets"][0]["name"]], ["me", "pull"]);
            assert!(spec["containers"][0]["image"] == "mine" && spec["affinity"]["nodeAffinity"].is_object());
        }
        let pod = typed(&built.stateful_set).spec.unwrap().template.spec.unwrap();
        assert!(pod.priority_class_name.is_some() && pod.affinity.unwrap().pod_anti_affinity.is_some());
        assert_ne!(job.body()["spec"]["template"]["metadata"]["labels"][names::COMPONENT_LABEL], "server");
        let service = json!(typed(&built.services[0]));
        assert_eq!([&service["spec"]["type"], &service["metadata"]["annotations"]["c"]], ["LoadBalancer", "d"]);
        assert!(typed(&built.secrets[0]).data.unwrap()["uri"].0.starts_with(b"rediss://"));
        assert_eq!(typed(&built.role_binding).subjects.unwrap().len(), 2);
        let policy = json!(typed(&built.network_policy.unwrap()));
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
        for pod in [typed(&set).spec.unwrap().template, typed(&job).spec.unwrap().template] {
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
        let auth = typed(&auth).data.unwrap();
        assert_eq!(
            [&auth["uri"].0[..], &auth["port"].0, &auth["password"].0],
            [&b"redis://carts.shop.svc:7000"[..], b"7000", b""]
        );
        let ports = children(&cache, "perdure:1").services.map(|it| typed(&it).spec.unwrap().ports.unwrap()[0].port);
        assert_eq!(ports, [7000, 7000, 6379]);
    }

    #[test]
    fn the_password_is_in_its_secret_and_nowhere_else() {
        let built = children(&valid(TARGETS), "perdure:1");
        let auth = typed(&built.secrets[0]).data.unwrap();
        assert_eq!(auth["password"].0, b"p@ss word");
        assert_eq!(auth["uri"].0, b"redis://default:p%40ss%20word@carts.shop.svc:6379");
        for text in [json!(typed(&built.config_map)).to_string(), built.stateful_set.body().to_string()] {
            assert!(!text.contains("p@ss") && !text.contains("t0ken"));
        }
    }

    #[test]
    fn a_generated_password_is_owned_by_the_claims_too() {
        let owners = |spec| {
            let credentials = Credentials { password: "p".into(), token: "t".into() };
            let auth = secrets::auth(&valid(spec), &credentials, &[claim(0, "a"), claim(2, "b")]).unwrap();
            typed(&auth).metadata.owner_references.unwrap().into_iter().map(|owner| owner.name).collect::<Vec<_>>()
        };
        assert_eq!(owners("{}"), ["carts", "data-carts-0", "data-carts-2"]);
        assert_eq!(owners("{auth: {passwordSecret: mine}}"), ["carts"]);
    }

    #[test]
    fn pods_must_take_separate_nodes_unless_their_volumes_or_the_user_say_otherwise() {
        let rules = |spec: &str, nodes: [&str; 2]| {
            let claims = [claim(0, nodes[0]), claim(1, nodes[1])];
            let situation = Situation { replicas: 3, claims: &claims, ..Situation::default() };
            let pod = typed(&stateful_set::instances(&valid(spec), &situation)).spec.unwrap().template.spec.unwrap();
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
            let situation = Situation { replicas: 3, claims, ..Situation::default() };
            let set = json!(typed(&stateful_set::instances(&valid("{instances: 3}"), &situation)));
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
        assert_eq!(built.secrets.iter().map(Child::name).collect::<Vec<_>>(), ["carts-control"]);
    }

    #[test]
    fn a_claim_that_two_targets_share_is_mounted_once() {
        let pod = typed(&children(&valid(TARGETS), "perdure:1").stateful_set).spec.unwrap().template.spec.unwrap();
        let mounts = pod.init_containers.unwrap().remove(0).volume_mounts.unwrap();
        assert_eq!(mounts.iter().filter(|mount| mount.mount_path == "/mnt/perdure/backups").count(), 1);
    }
}
