//! The operator itself: silent at rest, and harmless to upgrade and to remove. It needs the cluster to itself.

use perdure_e2e_tests::{Cache, Cluster, Namespace};
use perdure_harness::{Reply, wait_until};

/// The kinds that the operator writes to, as the API server's metrics name them.
const WRITTEN: [&str; 9] = [
    "persistentcaches",
    "cachebackups",
    "configmaps",
    "secrets",
    "serviceaccounts",
    "services",
    "statefulsets",
    "roles",
    "rolebindings",
];

#[test]
fn a_cache_is_undisturbed_by_an_idle_an_upgraded_and_a_removed_operator() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "lifecycle");
    namespace.kubectl("create secret generic mine --from-literal=password=lifecycle");
    let own = "{auth: {passwordSecret: mine}, resources: {requests: {cpu: '0.01'}}}";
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

    cluster.install(&cluster.next_image());
    namespace.apply_cache("carts", "{}").wait_for("Ready");
    assert_eq!(cache.secret("password"), before.1);
}

/// Each pass over the cache `own` reads its Secret, which lets us count passes.
fn assert_silent(cluster: &Cluster) {
    wait_until("other tests' namespaces are gone", || !cluster.kubectl("get namespaces").contains("Terminating"));
    let after_passes = |passes: u64| {
        let start = requests(cluster).0;
        wait_until("the operator has passed over the cache", || requests(cluster).0 >= start + passes);
        requests(cluster).1
    };
    let settled = after_passes(1);
    assert!(settled > 0, "the metrics show no write at all");
    assert_eq!(after_passes(2), settled, "writes were made while nothing changed");
}

/// How often a Secret was read, and how many writes were asked for.
fn requests(cluster: &Cluster) -> (u64, u64) {
    let metrics = cluster.kubectl("get --raw /metrics");
    let count = |resources: &[&str], verbs: &[&str]| {
        let has = |line: &str, label: &str, values: &[&str]| {
            values.iter().any(|v| line.contains(&format!(",{label}=\"{v}\"")))
        };
        (metrics.lines().filter(|line| line.starts_with("apiserver_request_total{")))
            .filter(|line| {
                has(line, "resource", resources) && has(line, "verb", verbs) && !has(line, "subresource", &["token"])
            })
            .map(|line| line.rsplit(' ').next().and_then(|n| n.parse::<u64>().ok()).expect("a count"))
            .sum()
    };
    (count(&["secrets"], &["GET"]), count(&WRITTEN, &["APPLY", "PATCH", "POST", "PUT", "DELETE"]))
}
