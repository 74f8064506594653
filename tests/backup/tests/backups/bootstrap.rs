//! What a cache does when it finds its volume empty.

use std::fs;

use jiff::Timestamp;
use perdure_api::contract::backups::{RestoreCause, RestoreState};
use perdure_backup_tests::{Cache, age_key, assert_says, key_secret};
use perdure_harness::{Kind, Reply, S3, Server, wait_until};

use crate::setting::{CONTINUOUS, ENCRYPTED, NEARBY, archive, moment, nearby_of, offsite, records, restoring, targets};

#[test]
fn a_backup_of_a_cache_without_a_log_is_all_there_in_one_with_a_log() {
    let spec = targets(&[&[NEARBY]]);
    let source = Cache::new(&format!("{spec}, persistence: {{aof: {{enabled: false}}}}")).started();
    let content = source.fill();
    source.back_up();

    let spec = restoring(&targets(&[&[&nearby_of(&source)]]), "target: nearby");
    let mut cache = Cache::new(&format!("{spec}, persistence: {{rdb: {{savePoints: []}}}}")).started();
    cache.content().assert_same_as(&content, "as soon as it is ready");
    assert_eq!(cache.client().config("appendonly"), "yes");
    let content = cache.fill();
    cache.kill();
    cache.start();
    cache.content().assert_same_as(&content, "after a restart");
}

#[test]
fn the_same_manifest_brings_a_cache_back_from_its_bucket_and_key_alone() {
    let (s3, key) = (S3::start(), key_secret(&[&age_key()]));
    s3.create_bucket("backups");
    let spec = targets(&[&[&offsite(&s3.endpoint(), ""), CONTINUOUS, ENCRYPTED]]);
    let spec = restoring(&spec, "target: offsite, ifExists: true");
    let mut past = Vec::new();
    for life in 0..3 {
        let mut cache = Cache::new(&spec).with(&key).started();
        let report = cache.restore_report();
        assert_eq!((report.cause, report.source.is_some()), (RestoreCause::Bootstrap, life > 0));
        assert_eq!(cache.content().len(), 200 * life);
        past.last().inspect(|(_, content)| cache.content().assert_same_as(content, "the end of the last life"));
        cache.wait_until_archived();
        for _ in 0..2 {
            let content = cache.fill();
            past.push((moment(), content));
        }
        cache.wait_until_restorable(moment());
        cache.kill();
    }
    let cache = Cache::new(&spec).with(&key);
    for (time, content) in past.iter().step_by(2) {
        cache.assert_restores(*time, content, "the history of an earlier life");
    }
}

#[test]
fn a_time_applies_once_and_a_lost_volume_then_brings_the_latest() {
    let spec = targets(&[&[NEARBY, CONTINUOUS]]);
    let mut cache = Cache::new(&spec).started();
    cache.wait_until_archived();
    let (good, time) = (cache.fill(), moment());
    cache.client().run("SET mistake 1");
    let (mistaken, later) = (cache.content(), moment());
    cache.wait_until_restorable(later);
    cache.lose_everything();

    let wish = format!("target: nearby, time: '{time}'");
    cache.edit(&restoring(&spec, &wish));
    cache.start();
    cache.content().assert_same_as(&good, "at the time");
    let report = cache.restore_report();
    assert_eq!((report.cause, report.source.unwrap().as_of), (RestoreCause::Bootstrap, time));
    let mut latest = cache.fill();
    for _ in 0..2 {
        cache.wait_until_archived();
        cache.lose_everything();
        cache.start();
        cache.content().assert_same_as(&latest, "after the volume was lost");
        let report = cache.restore_report();
        assert_eq!(report.cause, RestoreCause::VolumeLost);
        assert_says(&report.message, "applies only once");
        latest = cache.fill();
    }
    cache.stop();

    let elsewhere = Cache::new(&restoring(&targets(&[&[&nearby_of(&cache)]]), &wish)).started();
    elsewhere.content().assert_same_as(&latest, "where only the archive remembers the bootstrap");
    cache.assert_restores(later, &mistaken, "what the bootstrap left behind");
}

#[test]
fn a_flush_is_undone_once_and_the_keys_that_expired_meanwhile_are_counted() {
    let spec = targets(&[&[NEARBY, CONTINUOUS]]);
    let mut cache = Cache::new(&spec).started();
    cache.wait_until_archived();
    let content = cache.fill();
    // In one go, so that no removal reaches the log, however slow this machine is.
    let lines = ["SET brief:1 v PX 200", "SET brief:2 v PX 200", "FLUSHALL", "SET after 1"];
    cache.client().pipeline(lines.map(|line| line.split(' ').collect::<Vec<_>>()));
    let deadline = Timestamp::now().as_millisecond() + 200;
    wait_until("the keys are overdue", || Timestamp::now().as_millisecond() > deadline);
    cache.wait_until_archived();
    cache.lose_everything();

    cache.edit(&restoring(&spec, "target: nearby, beforeLastFlush: true"));
    cache.start();
    cache.content().assert_same_as(&content, "before the flush");
    let message = cache.restore_report().message;
    assert_says(&message, "just before a FLUSHALL");
    assert_says(&message, "2 keys have expired");

    cache.client().run("FLUSHALL");
    let content = cache.fill();
    cache.wait_until_archived();
    cache.lose_everything();
    cache.start();
    cache.content().assert_same_as(&content, "a later flush is meant");
}

#[test]
fn a_named_backup_becomes_the_latest_at_once() {
    let spec = targets(&[&[NEARBY]]);
    let mut cache = Cache::new(&spec).started();
    let older = cache.fill();
    cache.back_up();
    let name = cache.target().last_backup.unwrap().id;
    cache.fill();
    cache.back_up();
    cache.lose_everything();

    cache.edit(&restoring(&spec, &format!("target: nearby, backup: {name}")));
    cache.start();
    cache.content().assert_same_as(&older, "the named backup");
    wait_until("the restored data is backed up", || cache.target().backups_completed == 1);
    cache.lose_everything();
    cache.start();
    assert_eq!(cache.restore_report().cause, RestoreCause::VolumeLost);
    cache.content().assert_same_as(&older, "not the backup that the bootstrap passed over");
    assert_eq!(records(&archive(&cache)).len(), 3);
}

#[test]
fn a_copy_of_another_cache_goes_its_own_way() {
    let source = Cache::new(&targets(&[&[NEARBY, CONTINUOUS]])).started();
    let content = source.fill();
    source.wait_until_archived();
    let spec = restoring(&targets(&[&[&nearby_of(&source), CONTINUOUS]]), "target: nearby, cache: carts");
    let mut copy = Cache::new(&spec).named("staging").started();
    copy.content().assert_same_as(&content, "the copy");

    copy.client().run("SET of-the-copy 1");
    let (own, of_the_source) = (copy.content(), source.fill());
    copy.wait_until_archived();
    source.wait_until_archived();
    copy.lose_everything();
    copy.start();
    copy.content().assert_same_as(&own, "the copy's own latest");
    source.restored("").content().assert_same_as(&of_the_source, "the source's latest");
}

#[test]
fn a_lost_volume_is_restored_without_a_bootstrap_from_the_target_with_the_newest_data() {
    let spec = targets(&[&[NEARBY, CONTINUOUS], &["name: hourly, volume: {path: hourly}"]]);
    let mut cache = Cache::new(&spec).started();
    assert_eq!(cache.status().unwrap().restore_report, None);
    cache.fill();
    cache.back_up();
    for spec in [spec.clone(), restoring(&spec, "target: hourly")] {
        let content = cache.fill();
        cache.wait_until_archived();
        cache.lose_everything();
        cache.edit(&spec);
        cache.start();
        cache.content().assert_same_as(&content, "the latest");
        let report = cache.restore_report();
        assert_eq!(
            (report.cause, report.source.as_ref().unwrap().target.as_str()),
            (RestoreCause::VolumeLost, "nearby")
        );
        assert_says(&cache.process().log(), "no volume had its newest");
        cache.kill_child("perdure-sidecar");
        assert_eq!(cache.restore_report(), report, "the report outlives the sidecar");
    }
}

/// The field that a refusal asks for.
#[track_caller]
fn consent_to(refusal: &str) -> String {
    let (_, rest) = refusal.rsplit_once("set spec.acceptLoss to ").expect("it names a token");
    format!("acceptLoss: {}", rest.split_whitespace().next().expect("a token"))
}

fn lose_the_files(cache: &mut Cache) {
    wait_until("the volume knows of its data", || cache.dir().join(".perdure/held-data").exists());
    cache.kill();
    fs::remove_dir_all(cache.dir().join("appendonlydir")).expect("the log can be removed");
    let _ = fs::remove_file(cache.dir().join("dump.rdb"));
}

#[test]
fn a_cache_with_nothing_left_waits_until_that_one_loss_is_accepted() {
    let mut cache = Cache::new("").started();
    for _ in 0..2 {
        cache.client().run("SET a 1");
        lose_the_files(&mut cache);
        let refusal = cache.refuses_to_start();
        assert_says(&refusal, "no volume has it, and it has no backup target. To accept the loss and start empty");
        cache.edit(&consent_to(&refusal));
        cache.start();
        assert_eq!(cache.status().unwrap().restore, Some(RestoreState::StartedEmpty));
        let report = cache.restore_report();
        assert_eq!((report.cause, report.source, cache.content().len()), (RestoreCause::VolumeLost, None, 0));
    }
}

#[test]
fn an_empty_backup_from_the_first_start_does_not_pass_for_the_data() {
    let mut cache = Cache::new(&targets(&[&[NEARBY]])).started();
    cache.back_up();
    cache.client().run("SET a 1");
    cache.lose_everything();
    assert_says(&cache.refuses_to_start(), "no backup of it is left");
}

#[test]
fn an_older_target_stands_in_for_one_that_is_down_only_by_consent() {
    let mut s3 = S3::start();
    s3.create_bucket("backups");
    let spec = targets(&[&[&offsite(&s3.endpoint(), ""), CONTINUOUS], &[NEARBY]]);
    let mut cache = Cache::new(&spec).started();
    let older = cache.fill();
    cache.back_up();
    let newer = cache.fill();
    cache.wait_until_archived();
    cache.lose_everything();
    s3.kill();
    let refusal = cache.refuses_to_start();
    assert_says(&refusal, "The newest data may be in target offsite");
    assert_says(&refusal, "restore the latest from target nearby");

    let mut elsewhere = Cache::new(&targets(&[&[&offsite(&s3.endpoint(), "")], &[&nearby_of(&cache)]]));
    let consent = consent_to(&elsewhere.refuses_to_start());
    elsewhere.edit(&format!("{}, {consent}", targets(&[&[&offsite(&s3.endpoint(), "")], &[&nearby_of(&cache)]])));
    elsewhere.start();
    elsewhere.content().assert_same_as(&older, "what was accepted");
    elsewhere.kill();

    s3.restart();
    cache.start();
    cache.content().assert_same_as(&newer, "once the target is back");
}

#[test]
fn a_new_directory_gets_the_latest_and_an_import_that_was_cut_over_is_not_repeated() {
    let mut source = Server::new(Kind::Valkey).with("repl-diskless-sync-delay", "0").started();
    source.client().run("SET of-the-source 1");
    let import = format!("bootstrap: {{import: {{host: 127.0.0.1, port: {}, cutOver: true}}}}", source.port());
    let mut cache = Cache::new(&format!("{}, {import}", targets(&[&[NEARBY, CONTINUOUS]]))).started();
    wait_until("it takes writes", || cache.client().ask("SET own 1") == Reply::ok());
    let content = cache.content();
    assert_eq!(content.len(), 2);
    cache.wait_until_archived();
    cache.stop();
    source.client().run("SET stale 1");
    for bootstrap in [import.as_str(), ""] {
        let rebuilt = Cache::new(&format!("{}, {bootstrap}", targets(&[&[&nearby_of(&cache), CONTINUOUS]]))).started();
        rebuilt.content().assert_same_as(&content, bootstrap);
    }
    source.stop();
}

#[test]
fn a_cut_over_without_the_source_waits_for_consent() {
    let mut source = Server::new(Kind::Valkey).with("repl-diskless-sync-delay", "0").started();
    source.client().run("SET copied 1");
    let port = source.port();
    let spec = |cut_over| format!("bootstrap: {{import: {{host: 127.0.0.1, port: {port}, cutOver: {cut_over}}}}}");
    let mut cache = Cache::new(&spec(false)).started();
    source.kill();
    cache.edit(&spec(true));
    let hold = cache.wait_for_status("the cut-over waits", |status| status.role.hold.is_some()).role.hold.unwrap();
    assert_eq!(hold.remedy, "cut over with what was copied");
    assert!(cache.client().ask("SET early 1").is_error_starting("READONLY"));
    cache.edit(&format!("{}, acceptLoss: {}", spec(true), hold.token));
    wait_until("it takes writes", || cache.client().ask("SET own 1") == Reply::ok());
    assert_eq!(cache.client().run("GET copied"), Reply::bulk("1"));
}
