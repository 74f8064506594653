//! A real Prometheus, with our alerts, watches a cache under `perdure run` through the outage of a target.

use std::fs;
use std::process::Command;

use perdure_harness::{Client, Port, Process, program, wait_until};
use perdure_platform_tests::Prometheus;
use serde_json::json;

const MANIFEST: &str = "
apiVersion: perdure.dev/v1
kind: PersistentCache
metadata: {name: carts}
spec:
  backup:
    targets:
      - {name: steady, volume: {path: steady}, schedule: '@daily', continuous: {interval: 1s}}
      - {name: broken, volume: {path: mount/broken}, schedule: '@daily', continuous: {interval: 1s}}
";

#[test]
fn a_target_that_is_down_raises_its_alerts_until_it_is_back() {
    let (home, port, metrics) = (tempfile::tempdir().unwrap(), Port::reserve(), Port::reserve());
    // With no data yet, a cache would wait for the broken target.
    fs::write(home.path().join("cache.yaml"), MANIFEST.split_once("      - {name: broken").unwrap().0).unwrap();
    fs::write(home.path().join("mount"), "a file, where the target needs a directory").unwrap();
    let line = format!("run cache.yaml --dir data --port {port} --metrics-address 127.0.0.1:{metrics}");
    let run = Process::spawn(Command::new(program("perdure")).current_dir(&home).args(line.split(' ')));
    wait_until("the cache is ready", || run.log().contains("is ready on"));
    Client::local(port.number()).unwrap().run("SET cart 1");
    fs::write(home.path().join("cache.yaml"), MANIFEST).unwrap();

    let labels = json!({"namespace": "default", "cache": "carts", "pod": "local"});
    let targets = json!([{"targets": [format!("127.0.0.1:{metrics}")], "labels": labels}]);
    let prometheus = Prometheus::start(&[json!({"job_name": "perdure-cache", "static_configs": targets})]);
    let wait_for = |queries: &[&str]| prometheus.wait_for_data(queries.iter().map(|&q| q.into()).collect(), || ());
    wait_for(&[
        r#"ALERTS{alertname="PerdureTargetDown", cache="carts", target="broken"}"#,
        r#"ALERTS{alertname="PerdureArchiveLagging", cache="carts", target="broken"}"#,
        r#"perdure_archive_lag_seconds{target="steady"} unless on (target) ALERTS"#,
    ]);

    fs::remove_file(home.path().join("mount")).unwrap();
    fs::create_dir_all(home.path().join("mount/broken")).unwrap();
    wait_for(&[r#"perdure_archive_lag_seconds{target="broken"} unless on (target) ALERTS"#]);
}
