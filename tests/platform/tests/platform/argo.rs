//! The health that Argo CD gives to each state of our resources.

use perdure_platform_tests::argo_health;
use serde_json::{Value, json};

/// Each condition's message is its type.
fn resource(kind: &str, observed: i64, conditions: &[(&str, &str)]) -> Value {
    let condition = |(kind, status): &(&str, &str)| json!({"type": kind, "status": status, "message": kind});
    let status =
        json!({"observedGeneration": observed, "conditions": conditions.iter().map(condition).collect::<Value>()});
    json!({"kind": kind, "metadata": {"generation": 2}, "spec": {}, "status": status})
}

#[test]
fn a_cache_is_healthy_only_when_ready_with_its_current_spec() {
    let cases: [(&[(&str, &str)], _, _); 5] = [
        (&[("Ready", "True"), ("BackupsCurrent", "False"), ("Stalled", "False")], "Healthy", "Ready"),
        (&[("Ready", "False")], "Progressing", "Ready"),
        (&[("Ready", "Unknown")], "Progressing", "Ready"),
        (&[("Ready", "True"), ("Reconciling", "True")], "Progressing", "Reconciling"),
        (&[("Ready", "False"), ("Stalled", "True")], "Degraded", "Stalled"),
    ];
    for (conditions, health, message) in cases {
        assert_eq!(argo_health(&resource("PersistentCache", 2, conditions)), (health.into(), message.into()));
        assert_eq!(argo_health(&resource("PersistentCache", 1, conditions)).0, "Progressing");
    }
    let mut new = json!({"kind": "PersistentCache", "metadata": {"generation": 1}, "spec": {}});
    assert_eq!(argo_health(&new).0, "Progressing");
    new["spec"]["paused"] = json!(true);
    assert_eq!(argo_health(&new).0, "Suspended");
}

#[test]
fn a_backup_is_in_progress_until_it_completes_or_fails() {
    let health =
        |complete, failed| argo_health(&resource("CacheBackup", 2, &[("Complete", complete), ("Failed", failed)]));
    assert_eq!(health("True", "False"), ("Healthy".into(), "Complete".into()));
    assert_eq!(health("False", "True"), ("Degraded".into(), "Failed".into()));
    assert_eq!(health("False", "False").0, "Progressing");
    let gone = json!({"type": "Complete", "status": "False", "reason": "Gone", "message": "no longer on far"});
    let (health, message) = argo_health(&json!({"kind": "CacheBackup", "status": {"conditions": [gone]}}));
    assert_eq!([health, message], ["Healthy", "no longer on far"]);
    assert_eq!(argo_health(&json!({"kind": "CacheBackup"})).0, "Progressing");
}
