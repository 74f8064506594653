//! Losing everything, and getting it back.

use std::fs;
use std::path::Path;
use std::process::Command;

use perdure_api::contract::control::{LIVENESS_PATH, READINESS_PATH, RestoreState, STARTUP_PATH, Status};
use perdure_backup_tests::{Cache, assert_says, files, finish};
use perdure_harness::{Kind, Process, Reply, S3, Server, program, wait_until};

use crate::specs::{VOLUME_TARGET, s3_target};

fn with_restore(target: &str, name: &str, if_exists: bool) -> String {
    format!("backup: {{targets: [{target}]}}, bootstrap: {{restore: {{target: {name}, ifExists: {if_exists}}}}}")
}

fn one_manifest_serves_the_first_start_and_every_recovery(mut cache: Cache, archive: &Path) {
    cache.start();
    assert_eq!(cache.status().expect("a status").restore, Some(RestoreState::StartedEmpty));
    for _ in 0..2 {
        let content = cache.fill();
        cache.back_up();
        cache.client().run("SET after-the-backup 1");
        cache.lose_everything();
        fs::create_dir_all(cache.dir().join("lost+found")).expect("a directory can be made");
        cache.start();
        cache.content().assert_same_as(&content, "after a restore");
        assert!(matches!(cache.status().expect("a status").restore, Some(RestoreState::Restored { .. })));
    }
    assert_eq!(files(&archive.join("default/carts/bases"), ".json").len(), 2);
    assert_says(&cache.succeeds("backups cache.yaml"), "goes on from");

    let newer = cache.fill();
    cache.stop();
    cache.start();
    cache.content().assert_same_as(&newer, "a volume with data is not restored over");
}

#[test]
fn a_cache_comes_back_from_a_volume() {
    let cache = Cache::new(&with_restore(VOLUME_TARGET, "nearby", true));
    let archive = cache.path("backups");
    one_manifest_serves_the_first_start_and_every_recovery(cache, &archive);
}

#[test]
fn a_cache_comes_back_from_s3() {
    let s3 = S3::start();
    let archive = s3.create_bucket("backups").join("prod");
    let cache = Cache::new(&with_restore(&s3_target(&s3.endpoint()), "offsite", true));
    one_manifest_serves_the_first_start_and_every_recovery(cache, &archive);
}

#[test]
fn every_server_starts_from_a_restored_directory_with_the_log_on_or_off() {
    let neither = "persistence: {rdb: {savePoints: []}, aof: {enabled: false}}";
    let cache = Cache::new(&format!("{neither}, backup: {{targets: [{VOLUME_TARGET}]}}")).started();
    let content = cache.fill();
    cache.back_up();
    for kind in [Kind::Perdure, Kind::Redis, Kind::Valkey] {
        for appendonly in ["yes", "no"] {
            let mut server = Server::new(kind).with("appendonly", appendonly);
            // From another working directory, which must not change what the target's relative path means.
            let mut restore = cache.command("restore --dir .");
            finish(restore.arg(cache.path("cache.yaml")).current_dir(server.dir()), true);
            server.start();
            server.content().assert_same_as(&content, &format!("{kind:?} with appendonly {appendonly}"));
            server.client().run("SET later 1");
            server.restart();
            assert_eq!(server.content().len(), content.len() + 1);
        }
    }
}

#[test]
fn what_any_server_writes_to_a_restored_directory_is_there_for_the_cache() {
    let mut cache = Cache::new(&format!("backup: {{targets: [{VOLUME_TARGET}]}}")).started();
    cache.fill();
    cache.back_up();
    for (kind, appendonly) in [(Kind::Perdure, "no"), (Kind::Redis, "no"), (Kind::Perdure, "yes"), (Kind::Redis, "yes")]
    {
        cache.lose_everything();
        cache.succeeds("restore cache.yaml --dir data");
        let save = if appendonly == "yes" { "" } else { "3600 1" };
        let mut server =
            Server::new(kind).in_dir(cache.dir()).with("appendonly", appendonly).with("save", save).started();
        server.client().run("SET later 1");
        let content = server.content();
        server.stop();
        cache.start();
        cache.content().assert_same_as(&content, &format!("after {kind:?} with appendonly {appendonly}"));
    }
}

#[test]
fn a_restore_into_a_cache_without_a_log_keeps_later_writes() {
    let spec = with_restore(VOLUME_TARGET, "nearby", true);
    let mut cache = Cache::new(&format!("{spec}, persistence: {{aof: {{enabled: false}}}}")).started();
    cache.fill();
    cache.back_up();
    cache.lose_everything();
    cache.start();
    cache.wait_for_status("the settings are in force", |status| status.applied_generation.is_some());
    assert_eq!(cache.client().config("appendonly"), "no");
    let content = cache.fill();
    assert_eq!(content.len(), 200);
    cache.stop();
    cache.start();
    cache.content().assert_same_as(&content, "after a restart");
}

#[test]
fn a_start_without_the_target_does_not_bury_the_backups() {
    let mut first = Cache::new(&format!("backup: {{targets: [{VOLUME_TARGET}]}}")).started();
    let content = first.fill();
    first.back_up();
    first.lose_everything();
    let mut cache = Cache::new("").started();
    let target = format!("{{name: nearby, volume: {{path: '{}'}}}}", first.path("backups").display());
    cache.apply(&format!("backup: {{targets: [{target}]}}"));
    cache.back_up();
    assert_says(&cache.succeeds("backups cache.yaml"), "passed over");
    let later = Cache::new(&with_restore(&target, "nearby", false)).started();
    later.content().assert_same_as(&content, "after the restore");
}

#[test]
fn finding_nothing_is_an_error_unless_allowed_and_a_dead_target_always_is() {
    let mut cache = Cache::new(&with_restore(VOLUME_TARGET, "nearby", false));
    assert_says(&cache.refuses_to_start(), "holds no backup of cache carts in namespace default");
    assert_says(&cache.fails("restore cache.yaml --dir other"), "holds no backup");

    let mut s3 = S3::start();
    cache.edit(&with_restore(&s3_target(&s3.endpoint()), "offsite", true));
    assert_says(&cache.refuses_to_start(), "NoSuchBucket");
    s3.kill();
    assert_says(&cache.refuses_to_start(), "Connection refused");
    assert_eq!(files(&cache.dir(), ""), [cache.dir().join(".perdure")]);
}

#[test]
fn a_damaged_or_missing_latest_backup_never_becomes_a_cache() {
    let mut cache = Cache::new(&with_restore(VOLUME_TARGET, "nearby", true)).started();
    let older_content = cache.fill();
    cache.back_up();
    cache.fill();
    cache.back_up();
    cache.lose_everything();
    let [older, newer] = files(&cache.path("backups/default/carts/bases"), ".zst").try_into().unwrap();
    let mut bytes = fs::read(&newer).unwrap();
    bytes[1000] ^= 4;
    fs::write(&newer, bytes).unwrap();
    assert_says(&cache.refuses_to_start(), &format!("{} is damaged", newer.display()));
    assert_says(&cache.fails("restore cache.yaml --dir data"), &format!("{} is damaged", newer.display()));
    fs::remove_file(&newer).unwrap();
    assert_says(&cache.refuses_to_start(), &format!("{} is missing", newer.display()));
    assert_says(&cache.succeeds("backups cache.yaml"), "unusable");

    let name = older.file_prefix().unwrap().to_str().unwrap();
    cache.succeeds(&format!("restore cache.yaml --dir data --backup {name}"));
    cache.start();
    cache.content().assert_same_as(&older_content, "the backup that was named");
}

#[test]
fn a_sidecar_whose_restore_fails_stays_up_says_why_and_goes_on_when_it_can() {
    let mut s3 = S3::start();
    s3.create_bucket("backups");
    let mut cache = Cache::new(&with_restore(&s3_target(&s3.endpoint()), "offsite", true)).started();
    let content = cache.fill();
    cache.back_up();
    cache.lose_everything();
    s3.kill();

    let mut command = Command::new(program("perdure-sidecar"));
    command.arg("local").arg(cache.path("cache.yaml")).arg("--dir").arg(cache.dir());
    let mut sidecar = Process::spawn(command.args(["--port", &cache.port().to_string()]));
    let is_refused =
        |status: &Status| status.role.hold.as_ref().is_some_and(|it| it.reason.contains("Connection refused"));
    cache.wait_for_status("the restore fails", is_refused);
    let probes = || [LIVENESS_PATH, STARTUP_PATH, READINESS_PATH].map(|probe| cache.get(probe).is_some());
    assert_eq!(probes(), [true, false, false]);
    s3.restart();
    wait_until("the server may start", || probes() == [true, true, false]);
    assert!(sidecar.terminate().success());
    cache.start();
    cache.content().assert_same_as(&content, "after the restore");
}

#[test]
fn a_restore_goes_on_from_the_next_target_and_never_overwrites() {
    let s3 = S3::start();
    let bucket = s3.create_bucket("backups");
    let mut cache =
        Cache::new(&format!("backup: {{targets: [{}, {VOLUME_TARGET}]}}", s3_target(&s3.endpoint()))).started();
    let content = cache.fill();
    cache.succeeds("backup --dir data --target nearby");
    cache.succeeds("backup --dir data --target offsite");
    assert_says(&cache.succeeds("restore cache.yaml --dir newest"), "from target offsite");
    assert_says(&cache.fails("restore cache.yaml --dir data"), "never overwrites");
    assert_says(&cache.fails("restore cache.yaml --dir other --namespace shop"), "shop/carts holds no backup");
    cache.lose_everything();

    let object = files(&bucket.join("prod/default/carts/bases"), ".zst").remove(0);
    fs::write(&object, vec![0; fs::read(&object).unwrap().len()]).unwrap();
    assert_says(&cache.fails("restore cache.yaml --dir data --target offsite"), "is damaged");
    let output = cache.succeeds("restore cache.yaml --dir data");
    assert_says(&output, "is damaged");
    assert_says(&output, "from target nearby");
    cache.start();
    cache.content().assert_same_as(&content, "from the second target");
}

#[test]
fn a_sidecar_that_restarts_does_not_restore_under_a_server_that_has_saved_nothing_yet() {
    let spec = format!("backup: {{targets: [{VOLUME_TARGET}]}}, persistence: {{aof: {{enabled: false}}}}");
    let mut cache = Cache::new(&spec).started();
    cache.client().run("SET a old");
    cache.back_up();
    cache.client().run("SET a new");
    cache.apply(&format!("{spec}, bootstrap: {{restore: {{target: nearby}}}}"));
    cache.kill_child("perdure-sidecar");
    assert_eq!(cache.status().unwrap().restore, None);
    assert_eq!(cache.client().run("GET a"), Reply::bulk("new"));

    cache.kill_child("perdure-server");
    assert_eq!(cache.client().run("GET a"), Reply::bulk("old"), "the volume was empty, so the backup is restored");
}

#[test]
fn check_and_log_read_a_restored_directory() {
    let mut cache = Cache::new(&with_restore(VOLUME_TARGET, "nearby", true)).started();
    cache.fill();
    cache.back_up();
    cache.lose_everything();
    cache.succeeds("restore cache.yaml --dir data");
    cache.succeeds("check data");
    cache.start();
    cache.client().run("SET after-the-restore 1");
    cache.stop();
    assert_says(&cache.succeeds("log data"), "after-the-restore");
}
