//! A real Prometheus scrapes the operator and a cache as the chart's PodMonitors say, and runs all that we ship for it.

use perdure_e2e_tests::{Cluster, Namespace, s3_secret};
use perdure_harness::{Port, Process, wait_until, wait_within};
use perdure_platform_tests::{Prometheus, alert_metrics, argo_health, dashboard_queries, documents, items, text};
use serde_json::{Map, Value, json};

use crate::{LIMIT, OPERATOR};

const NAMESPACE: &str = "monitored";
/// These depend on the machine that runs the test.
const ALERTS_ABOUT_THE_DISK: [&str; 3] = ["PerdureDiskSlow", "PerdureVolumeFilling", "PerdureVolumeFull"];

#[test]
fn every_query_finds_data_and_a_healthy_cache_raises_no_alert() {
    let Some(cluster) = Cluster::get() else { return };
    let _running = OPERATOR.read();
    let s3 = cluster.start_s3();
    s3.create_bucket("backups");
    let namespace = Namespace::new(cluster, NAMESPACE);
    namespace.apply(&s3_secret());
    let target = json!({
        "name": "offsite",
        "s3": {"bucket": "backups", "endpoint": s3.endpoint(), "credentialsSecret": "s3"},
        "continuous": {"interval": "1s"},
        "drill": {"schedule": "* * * * *"},
    });
    let cache = namespace.apply_cache("carts", &json!({"instances": 2, "backup": {"targets": [target]}}).to_string());
    cache.wait_for("Ready");
    let mut client = cache.client();
    client.run("INCR visits");
    let backup = namespace.request_backup("now", "{cache: carts}");
    namespace.wait(&backup, "condition=Complete");
    assert_eq!(argo_health(&namespace.get(&backup)).0, "Healthy");

    let monitors = cluster.helm("template perdure charts/perdure --set podMonitor.enabled=true");
    let monitors = documents(&monitors).into_iter().filter(|object| object["kind"] == "PodMonitor");
    let mut forwards = Vec::new();
    let jobs: Vec<_> = monitors.map(|monitor| scrape_job(cluster, &monitor, &mut forwards)).collect();
    let prometheus = Prometheus::start(&jobs);
    wait_within(LIMIT, "a drill has passed", || prometheus.query("perdure_cache_drill_passed == 1").pop());

    let mut queries = dashboard_queries(NAMESPACE, "carts");
    // Only `perdure run` has that one.
    queries.extend(alert_metrics().into_iter().filter(|metric| metric != "perdure_drill_passed"));
    queries.extend(["count(up == 1) == 4", "sum(perdure_operator_leader) == 1"].map(String::from));
    queries.push(format!(r#"count(redis_up{{namespace="{NAMESPACE}", cache="carts"}} == 1) == 2"#));
    prometheus.wait_for_data(queries, || drop(client.run("INCR visits")));

    let alerts = format!(r#"ALERTS{{namespace=~"|{NAMESPACE}", alertname!~"{}"}}"#, ALERTS_ABOUT_THE_DISK.join("|"));
    wait_until("no alert is pending", || {
        prometheus.query(&alerts).iter().inspect(|alert| eprintln!("{alert}")).count() == 0
    });
    // The first pod's sidecar, as Prometheus sees it, goes away.
    forwards.retain(|(pod, ..)| pod != "carts-0");
    let absent = format!(r#"ALERTS{{alertname="PerdureMetricsAbsent", namespace="{NAMESPACE}", cache="carts"}}"#);
    prometheus.wait_for_data(vec![absent], || ());
}

/// Does the Prometheus Operator's work for one PodMonitor, in our two namespaces. Pods are reached by port forwards.
fn scrape_job(cluster: &Cluster, monitor: &Value, forwards: &mut Vec<(String, Process, Port)>) -> Value {
    let (spec, endpoint) = (&monitor["spec"], &monitor["spec"]["podMetricsEndpoints"][0]);
    let namespace = if spec["namespaceSelector"]["any"] == true { NAMESPACE } else { Cluster::OPERATOR_NAMESPACE };
    let labels = spec["selector"]["matchLabels"].as_object().expect("labels");
    let selector: Vec<_> = labels.iter().map(|(name, value)| format!("{name}={}", text(value))).collect();
    let pods = cluster.json(&format!("-n {namespace} get pods -l {}", selector.join(",")));

    let targets = items(&pods["items"]).map(|pod| {
        let containers = items(&pod["spec"]["containers"]).chain(items(&pod["spec"]["initContainers"]));
        let mut ports = containers.flat_map(|container| items(&container["ports"]));
        let remote = &ports.find(|port| port["name"] == endpoint["port"]).expect("the named port")["containerPort"];
        let (name, local) = (text(&pod["metadata"]["name"]), Port::reserve());
        let line = format!("-n {namespace} port-forward --address 127.0.0.1 {name} {local}:{remote}");
        let mut labels = Map::from_iter([("namespace".into(), json!(namespace)), ("pod".into(), json!(name))]);
        for (label, value) in pod["metadata"]["labels"].as_object().expect("labels") {
            labels
                .insert(format!("__meta_kubernetes_pod_label_{}", label.replace(['.', '/', '-'], "_")), value.clone());
        }
        let target = json!({"targets": [format!("127.0.0.1:{local}")], "labels": labels});
        forwards.push((name.to_owned(), Process::spawn(cluster.command("kubectl").args(line.split(' '))), local));
        target
    });
    let targets: Vec<_> = targets.collect();
    let relabelings = endpoint["relabelings"].to_string().replace("Label", "_label");
    json!({
        "job_name": monitor["metadata"]["name"],
        "honor_labels": endpoint["honorLabels"] == true,
        "relabel_configs": serde_json::from_str::<Value>(&relabelings).expect("JSON"),
        "static_configs": targets,
    })
}
