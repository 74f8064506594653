//! Backups on schedule and on demand, to targets that may be dead.

use std::fs;
use std::net::TcpListener;

use jiff::{SignedDuration, Timestamp};
use perdure_backup_tests::{Cache, assert_says, files};
use perdure_harness::{Process, S3, wait_until};
use serde_json::{Value, json};

use crate::specs::{VOLUME_TARGET, s3_target};

fn scheduled(target: &str, schedule: &str) -> String {
    target.replacen('{', &format!("{{schedule: '{schedule}', "), 1)
}

/// A daily schedule that was last due twelve hours ago.
fn twelve_hours_ago() -> String {
    (Timestamp::now() - SignedDuration::from_hours(12)).strftime("%M %H * * *").to_string()
}

/// Makes it as if the stopped cache had been created a week ago.
fn backdate(cache: &Cache) {
    let path = cache.dir().join(".perdure/timeline.json");
    let mut timeline: Value = serde_json::from_slice(&fs::read(&path).expect("a timeline")).expect("JSON");
    timeline["began"] = json!(Timestamp::now() - SignedDuration::from_hours(7 * 24));
    fs::write(path, timeline.to_string()).expect("the timeline can be written");
}

#[test]
fn missed_runs_are_made_up_for_once() {
    let mut cache =
        Cache::new(&format!("backup: {{targets: [{}]}}", scheduled(VOLUME_TARGET, &twelve_hours_ago()))).started();
    let backups_when_idle = |cache: &Cache| {
        cache.wait_for_status("no run is due", |status| status.targets[0].next_run > Some(Timestamp::now()));
        files(&cache.path("backups/default/carts/bases"), ".json").len()
    };
    cache.fill();
    assert_eq!(backups_when_idle(&cache), 0);
    cache.stop();
    backdate(&cache);
    cache.start();
    assert_eq!(backups_when_idle(&cache), 1);
    let last = cache.status().unwrap().targets.remove(0).last_backup.unwrap();
    cache.kill_child("perdure-sidecar");
    assert_eq!(backups_when_idle(&cache), 1);
    assert_eq!(cache.status().unwrap().targets.remove(0).last_backup, Some(last));
    assert_says(&cache.succeeds("restore cache.yaml --dir copy"), "100 keys");
    assert_eq!(files(&cache.dir(), ".rdb"), [cache.dir().join("dump.rdb")], "the exported snapshot is gone");
}

#[test]
fn a_dead_target_is_reported_and_retried_while_the_other_carries_on() {
    let mut s3 = S3::start();
    s3.create_bucket("backups");
    let targets = [s3_target(&s3.endpoint()), VOLUME_TARGET.to_owned()].map(|t| scheduled(&t, &twelve_hours_ago()));
    let mut cache = Cache::new(&format!("backup: {{targets: [{}]}}", targets.join(", "))).started();
    cache.stop();
    s3.kill();
    backdate(&cache);
    cache.start();
    cache.wait_for_status("one target fails and the other has its backup", |status| {
        status.targets[0].error.is_some() && status.targets[1].last_backup.is_some()
    });
    for command in ["backup --dir data", "backups cache.yaml"] {
        let output = cache.fails(command);
        assert_says(&output, "Target nearby");
        assert_says(&output, "target offsite: cannot list s3://backups/prod/default/carts");
    }
    s3.restart();
    cache.wait_for_status("the target has caught up", |status| {
        status.targets[0].error.is_none() && status.targets[0].last_backup.is_some()
    });
    assert!(!cache.process().log().contains(S3::SECRET_ACCESS_KEY));
}

#[test]
fn a_target_that_never_answers_holds_up_neither_another_nor_the_stop() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let target = s3_target(&format!("http://{}", silent.local_addr().unwrap()));
    // With no data yet, a cache would wait for the target.
    let mut cache = Cache::new("").started();
    cache.apply(&format!("backup: {{targets: [{target}, {VOLUME_TARGET}]}}"));
    let mut to_both = Process::spawn(&mut cache.command("backup --dir data"));
    wait_until("the live target has its backup", || cache.status().unwrap().targets[1].last_backup.is_some());
    assert_eq!(to_both.exit_status(), None);

    cache.apply(&format!("backup: {{targets: [{target}, {VOLUME_TARGET}]}}, maxmemory: 1Gi"));
    cache.succeeds("backup --dir data --target nearby");
    cache.stop();
    assert_eq!(to_both.wait_for_exit().code(), Some(1));
}

#[test]
fn targets_come_and_go_with_edits() {
    let mut cache = Cache::new("").started();
    assert_says(&cache.fails("backup --dir data"), "has no backup target");
    cache.apply(&format!("backup: {{targets: [{VOLUME_TARGET}, {{name: claim, volume: {{claimName: c}}}}]}}"));
    assert_says(&cache.succeeds("backup --dir data --target nearby"), "Target nearby holds backup 00000001-");
    assert_says(&cache.fails("backup --dir data --target far"), "no backup target named \"far\"");
    assert_says(&cache.fails("backups cache.yaml --target far"), "the manifest has nearby, claim");
    assert_says(&cache.fails("backups cache.yaml --target claim"), "out of reach without a cluster");
    assert_says(&cache.fails("backup --dir backups"), "no cache is running in backups");
    cache.apply("");
    assert_eq!(cache.status().unwrap().targets, []);
}
