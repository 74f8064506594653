//! The operator itself: silent at rest, harmless to upgrade and to remove, and led by one replica at a time.

mod gitops;
mod monitoring;
mod openshift;

use std::fs;
use std::process::Command;
use std::sync::RwLock;
use std::time::Duration;

use perdure_e2e_tests::{Cache, Cluster, Namespace, Requests, repository};
use perdure_harness::{Reply, wait_until, wait_within};
use perdure_platform_tests::{items, text};
use serde_json::{Value, json};

/// A test that replaces the operator, or counts its requests, holds this for writing. The others hold it for reading.
static OPERATOR: RwLock<()> = RwLock::new(());
const LIMIT: Duration = Duration::from_secs(240);
const OPERATOR_LABEL: &str = "app.kubernetes.io/component=operator";

#[test]
fn a_cache_is_undisturbed_by_an_idle_an_upgraded_and_a_removed_operator() {
    let Some(cluster) = Cluster::get() else { return };
    let _alone = OPERATOR.write();
    let namespace = Namespace::new(cluster, "lifecycle");
    namespace.kubectl("create secret generic mine --from-literal=password=lifecycle");
    namespace.kubectl("create serviceaccount mine");
    let own = "{auth: {passwordSecret: mine}, pod: {serviceAccountName: mine}, resources: {requests: {cpu: '0.01'}}}";
    let caches = [namespace.apply_cache("own", own), namespace.apply_cache("carts", "{}")];
    for cache in &caches {
        cache.wait_for("Ready");
    }
    let cache = &caches[1];
    cache.client().run("SET kept yes");
    let fingerprint = |cache: &Cache<'_>| (cache.incarnation(), cache.secret("password"));
    let before = fingerprint(cache);
    assert_silent(cluster);

    cluster.install(&cluster.next_image());
    let template_image = format!("jsonpath={{.spec.template.spec.containers[0].image}}={}", cluster.next_image());
    namespace.wait("statefulset/carts", &template_image);
    namespace.apply_cache("carts", "{maxmemory: 50Mi}").wait_for("Ready");
    assert_eq!(cache.client().config("maxmemory"), (50 << 20).to_string());
    assert_eq!(fingerprint(cache), before);

    namespace.kubectl("delete persistentcache/carts --cascade=orphan");
    namespace.apply_cache("carts", "{maxmemory: 50Mi}").wait_for("Ready");
    assert_eq!(fingerprint(cache), before, "orphaned objects are adopted as they are");

    cluster.helm("uninstall perdure --wait");
    assert!(namespace.exists("persistentcache/carts"));
    cache.delete_pod();
    assert_eq!(cache.client().run("GET kept"), Reply::bulk("yes"));
    assert_eq!(cache.pod()["spec"]["containers"][0]["image"], cluster.next_image());
    let restarted = fingerprint(cache);
    assert_eq!(restarted.1, before.1);

    upgrade_from_the_first_chart(cluster);
    namespace.apply_cache("carts", "{maxmemory: 60Mi}").wait_for("Ready");
    cluster.helm("uninstall perdure --wait");

    install_without_helm(cluster);
    namespace.apply_cache("carts", "{maxmemory: 70Mi}").wait_for("Ready");
    assert_eq!(cache.client().config("maxmemory"), (70 << 20).to_string());
    cluster.kubectl(&format!("delete -f deploy/install.yaml -l {OPERATOR_LABEL} --cascade=foreground"));
    assert!(operator_pods(cluster).is_empty() && namespace.exists("persistentcache/carts"));

    cluster.install(&cluster.next_image());
    namespace.apply_cache("carts", "{}").wait_for("Ready");
    assert_eq!(fingerprint(cache), restarted);
}

fn upgrade_from_the_first_chart(cluster: &Cluster) {
    let has_newer_field = || {
        let crd = cluster.json("get crd persistentcaches.perdure.dev");
        crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]["properties"]["paused"]
            .is_object()
    };
    let image = cluster.next_image();
    let (name, tag) = image.rsplit_once(':').expect("the image has a tag");
    cluster
        .helm(&format!("install perdure tests/platform/chart-0.1.0.tgz --set image.repository={name},image.tag={tag}"));
    assert!(!has_newer_field());
    cluster.helm("upgrade perdure charts/perdure --reuse-values --wait");
    assert!(has_newer_field());
}

fn install_without_helm(cluster: &Cluster) {
    let overlay = tempfile::tempdir().expect("a temporary directory");
    let copied = Command::new("cp").arg("-r").arg(repository().join("deploy")).arg(overlay.path()).status();
    assert!(copied.is_ok_and(|status| status.success()));
    let image = cluster.next_image();
    let (name, tag) = image.rsplit_once(':').expect("the image has a tag");
    let images = json!([{"name": "localhost/perdure", "newName": name, "newTag": tag}]);
    fs::write(overlay.path().join("kustomization.yaml"), format!("resources: [deploy]\nimages: {images}"))
        .expect("the overlay can be written");
    cluster.kubectl(&format!("apply --server-side -k {}", overlay.path().display()));
    in_system(cluster, "rollout status deployment/perdure-operator --timeout=4m");
    assert_eq!(cluster.kubectl(&format!("diff --server-side -k {}", overlay.path().display())), "");
}

#[test]
fn one_replica_leads_at_a_time_and_keeps_to_its_namespace() {
    let Some(cluster) = Cluster::get() else { return };
    let _alone = OPERATOR.write();
    let (inside, outside) = (Namespace::new(cluster, "scope-inside"), Namespace::new(cluster, "scope-outside"));
    cluster
        .helm("upgrade perdure charts/perdure --reuse-values --wait --set watchNamespace=scope-inside,logFormat=json");
    let ignored = outside.apply_cache("carts", "{}");
    inside.apply_cache("carts", "{}").wait_for("Ready");
    assert!(ignored.status()["conditions"].is_null());
    let question = "auth can-i get secrets --as system:serviceaccount:perdure-system:perdure-operator";
    assert_eq!(inside.kubectl(question), "yes");
    assert!(outside.try_kubectl(question, "").is_err_and(|answer| answer.trim() == "no"));
    outside.kubectl("delete persistentcache/carts");

    let holder = || in_system(cluster, "get lease perdure-operator -o jsonpath={.spec.holderIdentity}");
    let (first, pods) = (holder(), operator_pods(cluster));
    assert!(pods.len() == 2 && pods.contains(&first), "{first} of {pods:?}");
    for pod in &pods {
        let log = in_system(cluster, &format!("logs {pod}"));
        let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).expect("a line of JSON")).collect();
        assert_eq!(lines.iter().any(|line| line["message"] == "watching scope-inside"), *pod == first, "{log}");
    }

    // To the leader, this is a Lease that was taken from it. To the standby, it is that of a leader that has died.
    in_system(cluster, r#"patch lease perdure-operator --type=merge -p {"spec":{"holderIdentity":"dead"}}"#);
    let exit = "jsonpath={.status.containerStatuses[0].lastState.terminated.exitCode}=1";
    in_system(cluster, &format!("wait pod/{first} --for={exit} --timeout=4m"));
    let cache = inside.apply_cache("carts", "{maxmemory: 50Mi}");
    cache.wait_for("Ready");
    assert_eq!(cache.client().config("maxmemory"), (50 << 20).to_string());
    assert!(pods.contains(&holder()));

    // Whichever stops last has resigned: a Lease that merely lapses keeps its holder's name.
    cluster.helm("upgrade perdure charts/perdure --reuse-values --set replicas=0");
    wait_within(LIMIT, "the operators have stopped", || operator_pods(cluster).is_empty().then_some(()));
    assert_eq!(holder(), "");
    cluster.install(&cluster.next_image());
}

#[track_caller]
fn in_system(cluster: &Cluster, line: &str) -> String {
    cluster.kubectl(&format!("-n {} {line}", Cluster::OPERATOR_NAMESPACE))
}

fn operator_pods(cluster: &Cluster) -> Vec<String> {
    let pods = cluster.json(&format!("-n {} get pods -l {OPERATOR_LABEL}", Cluster::OPERATOR_NAMESPACE));
    items(&pods["items"]).map(|pod| text(&pod["metadata"]["name"]).to_owned()).collect()
}

/// Each pass over the cache `own` reads its ServiceAccount, as nothing else does, which lets us count passes.
fn assert_silent(cluster: &Cluster) {
    wait_within(LIMIT, "other tests' namespaces are gone", || {
        (!cluster.kubectl("get namespaces").contains("Terminating")).then_some(())
    });
    let after_passes = |passes: u64| {
        let reads = || Requests::so_far(cluster).count(&["serviceaccounts"], &["GET"]);
        let start = reads();
        wait_until("the operator has passed over the cache", || reads() >= start + passes);
        Requests::so_far(cluster).writes()
    };
    let settled = after_passes(1);
    assert!(settled > 0, "the metrics show no write at all");
    assert_eq!(after_passes(2), settled, "writes were made while nothing changed");
}
