//! Day 2 of a replicated cache, under writes: rolling changes, a drain, scaling, and an update that is rejected.

use std::collections::BTreeSet;
use std::thread;
use std::time::Duration;

use perdure_e2e_tests::{Cache, Cluster, Namespace};
use perdure_harness::{Reply, wait_within};
use serde_json::{Value, json};

const QUORUM: &str = "instances: 3, replication: {acknowledge: quorum}";
const PODS: [&str; 3] = ["carts-0", "carts-1", "carts-2"];

fn pods(namespace: &Namespace) -> Vec<Value> {
    namespace.get("pods -l perdure.dev/cache")["items"].as_array().expect("a list").clone()
}

fn is_up(pod: &Value) -> bool {
    let mut conditions = pod["status"]["conditions"].as_array().into_iter().flatten();
    conditions.any(|it| it["type"] == "Ready" && it["status"] == "True")
        && pod["metadata"]["deletionTimestamp"].is_null()
}

fn selectors(namespace: &Namespace) -> String {
    namespace.kubectl("get statefulsets,services -o jsonpath={.items[*].spec.selector}")
}

/// Returns the pods in the order of their replacement, once all carry `label`. No two may be down at once.
fn follow_roll(namespace: &Namespace, label: &str) -> Vec<String> {
    let mut order = Vec::new();
    wait_within(Duration::from_secs(600), "every pod is replaced", || {
        let pods = pods(namespace);
        let up = pods.iter().filter(|pod| is_up(pod)).count();
        assert!(up >= 2, "two pods are down at once, after {order:?}");
        for pod in pods.iter().filter(|pod| pod["metadata"]["labels"][label].is_string()) {
            let name = pod["metadata"]["name"].as_str().expect("a name").to_owned();
            if !order.contains(&name) {
                order.push(name);
            }
        }
        thread::sleep(Duration::from_millis(500));
        (order.len() == 3 && up == 3).then_some(())
    });
    order
}

#[test]
fn a_roll_and_a_drain_take_one_pod_at_a_time_and_lose_nothing() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "roll");
    // Each pod takes three seconds to load these keys, so it is slow to be in sync again.
    let slow = "config: {key-load-delay: 3000}";
    let cache = namespace.apply_cache("carts", &format!("{{{QUORUM}, {slow}}}"));
    cache.wait_for("Ready");
    let nodes: BTreeSet<_> = pods(&namespace).iter().map(|pod| pod["spec"]["nodeName"].to_string()).collect();
    assert!(nodes.len() > 1, "all pods share a node");
    cache.client().pipeline((0..1000).map(|key| ["SET".to_owned(), key.to_string(), "value".to_owned()]));
    assert!(cache.client_of("carts-ro").ask("SET a 1").is_error_starting("READONLY"));
    let (writer, primary, before) = (cache.start_writer(), cache.primary(), selectors(&namespace));

    let image = cluster.next_image();
    let changed =
        format!("image: '{image}', pod: {{labels: {{team: shop}}}}, resources: {{limits: {{memory: 256Mi}}}}");
    namespace.apply_cache("carts", &format!("{{{QUORUM}, {slow}, {changed}}}"));
    assert_eq!(follow_roll(&namespace, "team").last(), Some(&primary));
    cache.wait_for("Ready");
    writer.assert_nothing_is_lost(|| cache.client());
    assert_switched_over(&cache, &primary);
    assert_eq!(cache.client().config("maxmemory"), (192 << 20).to_string());
    assert_eq!((selectors(&namespace), &cache.pod()["spec"]["containers"][0]["image"]), (before, &json!(image)));

    // A drain evicts. The finalizer keeps the first pod from coming back before the second is tried.
    let primary = cache.primary();
    let finalize = |list| {
        namespace.kubectl(&format!(r#"patch pod/{primary} --type=merge -p {{"metadata":{{"finalizers":{list}}}}}"#))
    };
    finalize(r#"["example.com/hold"]"#);
    namespace.wait("pdb/carts", "jsonpath={.status.disruptionsAllowed}=1");
    evict(&namespace, &primary).unwrap();
    let other = PODS.into_iter().find(|pod| *pod != primary).unwrap();
    assert!(evict(&namespace, other).unwrap_err().contains("disruption budget"));
    assert_switched_over(&cache, &primary);
    writer.assert_nothing_is_lost(|| cache.client());
    finalize("null");
    cache.wait_for_reason("Replicated", "InSync");
}

fn evict(namespace: &Namespace, pod: &str) -> Result<String, String> {
    let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}});
    let path = format!("/api/v1/namespaces/{}/pods/{pod}/eviction", namespace.name());
    namespace.try_kubectl(&format!("create --raw {path} -f -"), &eviction.to_string())
}

#[track_caller]
fn assert_switched_over(cache: &Cache<'_>, from: &str) {
    let promotion = cache.wait_for_status("another pod has taken over", |status| {
        let promotion = &status["lastPromotion"];
        (promotion["from"] == from && promotion["to"] != from).then(|| promotion.clone())
    });
    assert_eq!((&promotion["cause"], &promotion["lossless"]), (&json!("Switchover"), &json!(true)));
}

#[test]
fn scaling_up_and_down_restarts_nothing_and_loses_nothing() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "scale");
    let cache = namespace.apply_cache("carts", "{}");
    cache.wait_for("Ready");
    let (writer, incarnation) = (cache.start_writer(), cache.incarnation());

    namespace.apply_cache("carts", "{instances: 4, replication: {acknowledge: quorum}}").wait_for("Ready");
    assert!(cache.wait_for_reason("Replicated", "InSync").contains("loses no acknowledged write"));
    writer.assert_nothing_is_lost(|| cache.client());

    // The pod that is to go is the primary. A request is tried once, and a busy API server can make that fail.
    cache.wait_for_status("carts-3 is the primary", |status| {
        if status["primary"] != "carts-3" && namespace.get("lease/carts")["spec"]["holderIdentity"] != "carts-3" {
            namespace.kubectl("annotate --overwrite lease/carts perdure.dev/switch-to=carts-3");
        }
        (status["primary"] == "carts-3").then_some(())
    });
    assert!(namespace.try_kubectl("scale persistentcache/carts --replicas=2", "").unwrap_err().contains("quorum"));
    namespace.kubectl("scale persistentcache/carts --replicas=3");
    cache.wait_for("Ready");
    assert_switched_over(&cache, "carts-3");
    assert_eq!(cache.role_of(&cache.primary())["members"], json!(PODS));
    assert!(!namespace.exists("pod/carts-3") && namespace.exists("pvc/data-carts-3"));
    writer.assert_nothing_is_lost(|| cache.client());

    namespace.apply_cache("carts", "{instances: 1}").wait_for("Ready");
    assert!(pods(&namespace).len() == 1 && !namespace.exists("pdb/carts"));
    writer.assert_nothing_is_lost(|| cache.client());
    assert!(cache.client_of("carts-ro").run("DBSIZE") == Reply::Integer(1) && cache.incarnation() == incarnation);
}

#[test]
fn a_rejected_update_is_shown_and_does_not_hold_up_a_failover() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "rejected");
    let cache = namespace.apply_cache("carts", "{instances: 3}");
    cache.wait_for("Ready");
    let (primary, mut client) = (cache.primary(), cache.client());
    client.run("SET kept yes");
    assert_eq!(client.run("WAIT 2 0"), Reply::Integer(2));

    namespace.apply_cache("carts", "{instances: 3, pod: {tolerations: [{key: a, operator: Sometimes}]}}");
    assert!(cache.wait_for_reason("Ready", "ApplyFailed").contains("StatefulSet carts"));
    // Stopped and not killed, because a killed server is soon back, and may win again.
    cache.beside_server_of(&primary, "kill -STOP $server");
    let promotion = cache.wait_for_status("another pod has taken over", |status| {
        status["lastPromotion"]["to"].as_str().filter(|to| *to != primary).map(|_| status["lastPromotion"].clone())
    });
    cache.beside_server_of(&primary, "kill -CONT $server");
    assert_eq!((&promotion["cause"], &promotion["lossless"]), (&json!("Failover"), &json!(true)));
    cache.wait_for_event("Failover");
    cache.wait_for_reason("Replicated", "InSync");
    assert_eq!(cache.client().run("GETDEL kept"), Reply::bulk("yes"));
    cache.wait_for_reason("Ready", "ApplyFailed");
}

#[test]
fn a_claim_for_one_node_under_several_instances_makes_a_condition_false() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "shared-claim");
    let example = include_str!("../../../../examples/quick-start.yaml");
    namespace.apply(&example.replace("\n  backup:", "\n  instances: 3\n  backup:"));
    let message = Cache::named(&namespace, "carts").wait_for_reason("Spread", "SharedClaim");
    assert!(message.contains("the claim backups"), "{message}");
}
