//! Two running caches that write to one archive.

use perdure_backup_tests::{Cache, assert_says};
use perdure_harness::{Reply, wait_until};

use crate::setting::{CONTINUOUS, NEARBY, moment, nearby_of, restoring, targets};

/// Restored from the archive of `first`, with these further fields of the target.
fn second_of(first: &Cache, fields: &str) -> Cache {
    Cache::new(&restoring(&targets(&[&[&nearby_of(first), fields]]), "target: nearby")).started()
}

#[test]
fn a_second_cache_that_only_expires_keys_never_takes_over_the_latest() {
    for fields in [CONTINUOUS, "schedule: never"] {
        let mut first = Cache::new(&targets(&[&[NEARBY, fields]])).started();
        first.fill();
        first.client().run("SET removed 1");
        first.client().run("SET fleeting 1 PX 1000");
        first.back_up();
        let mut second = second_of(&first, fields);
        for cache in [&second, &first] {
            wait_until("the key has expired", || cache.client().run("GET fleeting") == Reply::Null);
        }
        // It is logged like an expiry, in case that came before the backup.
        second.client().run("DEL removed");
        let content = first.fill();
        first.back_up();
        first.stop();

        second.back_up();
        second.stop();
        first.restored("").content().assert_same_as(&content, fields);
        assert_says(&first.succeeds("backups cache.yaml"), "passed over: no write since its restore");

        second.start();
        second.client().run("SET of-the-second 1");
        second.back_up();
        first.restored("").content().assert_same_as(&second.content(), "after a write of its own");
    }
}

#[test]
fn two_live_caches_both_say_so_and_keep_each_others_history() {
    let first = Cache::new(&targets(&[&[NEARBY, CONTINUOUS]])).started();
    first.wait_until_archived();
    let (of_the_first, time) = (first.fill(), moment());
    first.wait_until_restorable(time);
    assert_says(&first.metrics(), "perdure_archive_other_writers{target=\"nearby\"} 0");

    let mut second = second_of(&first, "retention: {hourly: 1, daily: 0}");
    second.back_up_unkept();
    second.client().run("SET of-the-second 1");
    second.back_up_unkept();
    let kept = second.target().last_backup.unwrap().id;
    wait_until("the second has pruned", || second.process().log().contains("removed backup"));

    let (later, later_time) = (first.fill(), moment());
    first.wait_until_restorable(later_time);
    first.assert_restores(time, &of_the_first, "before the second began");
    first.assert_restores(later_time, &later, "while both ran");
    second.restored(&format!("--backup {kept}")).content().assert_same_as(&second.content(), "the second's own");

    // Each looks once a minute, and after a backup.
    for cache in [&first, &second] {
        cache.back_up();
        wait_until("it has seen the other", || cache.target().other_writers.len() == 1);
        assert_says(&cache.succeeds("status --dir data"), "writes to the same archive");
        assert_says(&cache.metrics(), "perdure_archive_other_writers{target=\"nearby\"} 1");
    }
    second.stop();
    first.back_up();
    wait_until("the first is alone again", || first.target().other_writers.is_empty());
}
