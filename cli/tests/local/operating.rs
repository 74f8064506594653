//! `status`, `rewrite` and `console` on a local cache, and results for programs.

use std::fs::{self, File};

use perdure_backup_tests::{Cache, assert_says, files, finish};
use perdure_harness::{Reply, S3, wait_for};
use serde_json::Value;

use crate::specs::{VOLUME_TARGET, s3_target};

fn parsed(cache: &Cache, words: &str) -> Value {
    let output = cache.command(words).output().expect("perdure runs");
    assert!(output.status.success(), "{output:?}");
    serde_yaml::from_slice(&output.stdout).expect("JSON or YAML")
}

#[track_caller]
fn wait_for_screen(cache: &Cache, words: &str) -> String {
    wait_for(words, || Some(cache.succeeds("status --dir data")).filter(|screen| screen.contains(words)))
}

#[test]
fn status_follows_what_protects_the_data() {
    let target = format!("backup: {{targets: [{VOLUME_TARGET}]}}");
    let mut cache = Cache::new(&target).started();
    cache.fill();
    let screen = wait_for_screen(&cache, " 100 ");
    assert_says(&screen, "Nothing: every acknowledged write is in the log.");
    assert_says(&screen, "With its volume, everything: there is no backup.");
    assert!(!screen.contains(['\x1b']) && !screen.contains("Problems"), "{screen}");

    cache.back_up();
    wait_for_screen(&cache, "target nearby has the rest");
    cache.apply(&format!("{target}, persistence: {{aof: {{enabled: false}}}}"));
    cache.client().run("MSET a 1 b 2 c 3");
    wait_for_screen(&cache, "The 3 changes of the last ");
    for format in ["json", "yaml"] {
        let overview = parsed(&cache, &format!("status --dir data -o {format}"));
        assert_says(overview["wouldLose"]["pod"].as_str().unwrap(), "The 3 changes");
        assert_eq!(overview["instances"][0]["sidecar"]["memory"]["keys"], 103);
    }

    cache.edit("config: {maxclient: 5}");
    assert_says(&wait_for_screen(&cache, "Problems"), "did you mean 'maxclients'");
    cache.stop();
    assert_says(&cache.fails("status --dir data"), "no cache is running in data");
}

#[test]
fn status_claims_only_what_a_target_was_seen_to_hold() {
    let mut s3 = S3::start();
    let target = s3_target(&s3.endpoint()).replacen('{', "{continuous: {interval: 100ms}, ", 1);
    let spec = format!("backup: {{targets: [{target}]}}");
    let bucket = s3.create_bucket("backups");
    let mut cache = Cache::new(&spec).started();
    cache.fill();
    cache.wait_until_archived();
    wait_for_screen(&cache, "target offsite has the rest");

    s3.kill();
    cache.fill();
    wait_for_screen(&cache, "target offsite had the rest, but is failing now");

    let assert_nothing_is_claimed = |cache: &Cache| {
        wait_for_screen(cache, "With its volume, everything: there is no backup.");
        assert_eq!(parsed(cache, "status --dir data -o json")["targets"][0]["archivedUntil"], Value::Null);
        assert!(!cache.metrics().contains("perdure_backup_last_success_timestamp_seconds{"));
    };
    s3.restart();
    cache.apply(&spec.replace("bucket: backups", "bucket: misspelt"));
    wait_for_screen(&cache, "NoSuchBucket");
    assert_nothing_is_claimed(&cache);
    assert!(!cache.metrics().contains("perdure_archive_lag_seconds{"));
    assert_says(&cache.metrics(), "perdure_target_up{target=\"offsite\"} 0");

    let spec = format!("backup: {{targets: [{}]}}", s3_target(&s3.endpoint()));
    cache.apply(&spec);
    wait_for_screen(&cache, "target offsite has the rest");
    fs::remove_dir_all(bucket.join("prod/default/carts/bases")).unwrap();
    // An edit spares the wait for its next listing.
    cache.apply(&format!("{spec}, maxmemory: 1Gi"));
    assert_nothing_is_claimed(&cache);
}

#[test]
fn backups_and_drills_are_reported_to_programs_and_drawn_for_people() {
    let cache = Cache::new(&format!("backup: {{targets: [{VOLUME_TARGET}]}}")).started();
    cache.fill();
    let taken = parsed(&cache, "backup --dir data -o json");
    let listed = parsed(&cache, "backups cache.yaml -o yaml");
    assert_eq!(listed[0]["backups"][0]["id"].as_str().unwrap(), taken[0]["backup"]);
    assert_eq!(listed[0]["backups"][0]["keys"], 100);
    assert_eq!(parsed(&cache, "verify cache.yaml -o json")[0]["passed"], true);
    assert_says(&cache.succeeds("backups cache.yaml"), "  ●····");
}

#[test]
fn a_rewrite_on_demand_has_ended_when_the_command_does() {
    let mut cache = Cache::new("persistence: {aof: {rewrite: {minInterval: 10h}}}").started();
    let content = cache.fill();
    let bases = || files(&cache.dir().join("appendonlydir"), ".base.rdb").pop();
    for _ in 0..2 {
        let before = bases();
        assert_says(&cache.succeeds("rewrite --dir data"), "Rewrote the log.");
        assert!(bases() > before, "{before:?}");
    }
    cache.content().assert_same_as(&content, "after the rewrites");
    cache.apply("persistence: {aof: {enabled: false}}");
    assert_says(&cache.fails("rewrite --dir data"), "the log is off");
}

#[test]
fn the_console_logs_in_by_itself_and_a_script_stops_at_its_first_error() {
    let mut cache = Cache::new("");
    let secret = "---\n{apiVersion: v1, kind: Secret, metadata: {name: own}, stringData: {password: open-sesame}}";
    cache.write_manifest(crate::specs::manifest("auth: {passwordSecret: own}") + secret);
    cache.start();
    assert_eq!(finish(cache.command("console --dir data -- SET -k").arg("two words"), true), "OK\n");
    assert_eq!(cache.succeeds("console --dir data -- MGET -k none"), "two words\n\n");
    assert_says(&cache.fails("console --dir data -- INCR -k"), "ERR value is not an integer");

    fs::write(cache.path("script"), "\u{feff}SET a \"x\\ny\"\r\n\r\nNONSENSE\r\nSET b 1\r\n").unwrap();
    let mut console = cache.command("console --dir data");
    let output = console.stdin(File::open(cache.path("script")).unwrap()).output().unwrap();
    assert_eq!((output.status.code(), output.stdout.as_slice()), (Some(1), &b"OK\n"[..]));
    assert_says(&String::from_utf8_lossy(&output.stderr), "line 3: ERR unknown command");
    let mut client = cache.client();
    client.run("AUTH open-sesame");
    assert_eq!([client.run("GET a"), client.run("EXISTS b")], [Reply::bulk("x\ny"), Reply::Integer(0)]);
}
