//! `kubectl perdure`, run by kubectl itself.

use std::fs;
use std::process::Command;

use perdure_e2e_tests::{Cluster, Namespace, repository};
use perdure_harness::{Reply, wait_until};
use serde_json::Value;

#[track_caller]
fn assert_says(output: &str, expected: &[&str]) {
    assert!(expected.iter().all(|words| output.contains(words)), "expected {expected:?} in:\n{output}");
}

fn parsed(namespace: &Namespace, line: &str) -> Value {
    serde_json::from_str(&namespace.perdure(&format!("{line} -o json"))).expect("it prints JSON")
}

/// All that the bundle holds, as one text.
fn report(namespace: &Namespace) -> String {
    let folder = tempfile::tempdir().expect("a temporary directory");
    let file = folder.path().join("report.tar.gz");
    let line = format!("report carts --file {}", file.display());
    assert_eq!(namespace.perdure(&line), format!("Wrote {}.", file.display()));
    let before = fs::read(&file).expect("the report is there");
    assert_says(&namespace.try_perdure(&line).expect_err("it overwrites nothing"), &["File exists"]);
    assert_eq!(fs::read(&file).expect("the report is still there"), before);
    let tar = Command::new("tar").arg("-xvzOf").arg(&file).output().expect("tar runs");
    String::from_utf8_lossy(&[tar.stderr, tar.stdout].concat()).into_owned()
}

#[test]
fn a_mistake_is_seen_undone_and_reported_with_the_plugin_alone() {
    let Some(cluster) = Cluster::get() else { return };
    let (s3, namespace) = (cluster.start_s3(), Namespace::new(cluster, "plugin"));
    assert_says(&namespace.try_perdure("status").unwrap_err(), &["no PersistentCache in the namespace plugin"]);
    let bucket = namespace.s3_target(&s3);
    let backup = format!("{{targets: [{{name: offsite, s3: {bucket}, continuous: {{}}, schedule: '0 3 * * *'}}]}}");
    let pod = "{annotations: {vault: annotated-secret}}";
    let spec = format!(
        "{{instances: 3, replication: {{acknowledge: quorum}}, maxmemory: 64Mi, pod: {pod}, backup: {backup}}}"
    );
    let cache = namespace.apply_cache("carts", &spec);
    cache.wait_for("Ready");
    cache.wait_for("Replicated");
    cache.wait_for("BackupsCurrent");

    assert_eq!(namespace.perdure("console -- SET cart private-value"), "OK");
    namespace.perdure("console -- EVAL redis.log(3,redis.call('GET','cart')) 0");
    assert_eq!(cache.client().run("GET cart"), Reply::bulk("private-value"));
    let taken = parsed(&namespace, "backup");
    assert_says(&namespace.try_perdure("backup --target ofsite").unwrap_err(), &["has offsite"]);
    assert_says(&namespace.perdure("backups carts"), &[taken[0]["backup"].as_str().unwrap(), "●", "RESTORABLE FROM"]);
    assert_says(&namespace.perdure("verify"), &["Target offsite passed."]);

    let old = cache.primary();
    let new = if old == "carts-2" { "carts-1" } else { "carts-2" };
    assert_eq!(namespace.perdure(&format!("promote --pod {new}")), format!("{new} is the primary."));
    assert_says(&namespace.perdure("console -- INFO replication"), &["role:master"]);
    assert_says(&namespace.try_perdure(&format!("console --pod {old} -- SET a b")).unwrap_err(), &["READONLY"]);
    cache.wait_for_status("the status names it", |status| (status["primary"] == new).then_some(()));
    assert_says(namespace.perdure("rewrite").lines().nth(2).unwrap(), &[&format!("Rewrote the log of {new}.")]);
    wait_until("nothing is wrong", || parsed(&namespace, "status")["problems"].as_array().unwrap().is_empty());
    let screen = namespace.perdure("status");
    println!("{screen}");
    assert_says(
        &screen,
        &["Ready (Serving)", "replica", "of 64.0 MiB", "passed", "Nothing: a majority", "offsite has the rest"],
    );

    let bundle = report(&namespace);
    assert_says(&bundle, &["logs/carts-0/sidecar.log", "/operator.log", "A script says", "redis_up", "DrillPassed"]);
    let token = namespace.kubectl("get secret carts-control -o go-template={{.data.token|base64decode}}");
    for secret in
        [&cache.secret("password"), &token, perdure_harness::S3::SECRET_ACCESS_KEY, "annotated-secret", "private-value"]
    {
        assert!(!bundle.contains(secret), "the report holds {secret}");
    }

    let clock = namespace.perdure("console -- TIME");
    let (seconds, microseconds) = clock.split_once('\n').unwrap();
    let restore = format!("restore carts --time {seconds}.{microseconds:0>6} --to copy");
    namespace.perdure("console -- SET cart spoilt");
    wait_until("the time is covered", || namespace.try_perdure(&format!("{restore} --dry-run")).is_ok());
    assert_says(&namespace.try_perdure("restore --time 2020-01-01T00:00Z").unwrap_err(), &["does not cover 2020"]);
    namespace.try_kubectl("apply --dry-run=server -f -", &namespace.perdure(&format!("{restore} -o yaml"))).unwrap();
    assert!(!namespace.exists("persistentcache/copy"));
    // One pod of the copy is enough, and spares a small machine.
    namespace.apply_cache("carts", &format!("{{paused: true, backup: {backup}}}"));
    assert_says(&namespace.perdure(&restore), &["The cache copy is ready."]);
    assert_eq!(namespace.perdure("console copy -- GET cart"), "private-value");
    assert_eq!(namespace.perdure("console carts -- GET cart"), "spoilt");
    assert_says(&namespace.try_perdure("status").unwrap_err(), &["carts, copy"]);
    assert_says(&namespace.try_perdure(&restore).unwrap_err(), &["named copy already"]);
    namespace.kubectl("delete persistentcache/copy");
    assert_says(&namespace.try_perdure(&restore).unwrap_err(), &["left the claims data-copy-0"]);
}

#[test]
fn the_quick_start_does_what_it_says() {
    let Some(cluster) = Cluster::get() else { return };
    let page = fs::read_to_string(repository().join("docs/guide/quick-start.md")).unwrap();
    let script: String = page.split("```bash\n").skip(1).map(|block| block.split_once("```").unwrap().0).collect();
    let namespace = Namespace::new(cluster, "quick-start");
    let output = namespace.follow(&script).unwrap();
    assert_says(&output, &["passed.", "unless the claim that holds the backups outlives it"]);
    assert_eq!(output.lines().last(), Some("hello"));
}
