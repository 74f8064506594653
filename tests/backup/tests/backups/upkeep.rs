//! Pruning, merging and cleaning up, as the sidecar runs them.

use std::fs;
use std::path::Path;

use jiff::Timestamp;
use perdure_backup_tests::{Cache, age_key, assert_says, files_below, key_secret, secret};
use perdure_harness::{S3, TlsFront, wait_until};

use crate::setting::{
    CONTINUOUS, ENCRYPTED, NEARBY, archive, backdate, hours_ago, name, offsite, records, restoring, segments, targets,
};

const ONE: &str = "retention: {hourly: 1, daily: 0}";

#[test]
fn backups_pruning_and_restores_work_with_path_style_s3_behind_a_private_ca() {
    let s3 = S3::start();
    let (remote, front) = (s3.create_bucket("backups").join("prod/default/carts"), TlsFront::start(s3.address()));
    let documents = secret("ca", &[("ca.crt", &front.ca_pem())]) + &key_secret(&[&age_key()]);
    let spec = targets(&[&[&offsite(&front.endpoint(), ", pathStyle: true, caSecret: ca"), ENCRYPTED, ONE]]);
    let mut cache = Cache::new(&restoring(&spec, "target: offsite, ifExists: true")).with(&documents).started();
    cache.back_up_unkept();
    cache.back_up_unkept();
    let content = cache.fill();
    cache.back_up_unkept();
    wait_until("two backups are pruned", || files_below(&remote.join("bases"), "").len() == 2);
    assert!(name(&records(&remote)[0]).starts_with("00000003-"));
    cache.lose_everything();
    cache.start();
    cache.content().assert_same_as(&content, "from the backup that was kept");

    cache.stop();
    cache.edit(&targets(&[&[&offsite(&front.endpoint(), ""), ENCRYPTED]]));
    assert_says(&cache.fails("backups cache.yaml"), "certificate");
}

#[test]
fn the_last_good_backup_outlives_any_retention() {
    let mut cache = Cache::new(&targets(&[&[NEARBY]])).started();
    cache.back_up_unkept();
    let content = cache.fill();
    cache.back_up_unkept();
    cache.fill();
    cache.back_up_unkept();
    let [oldest, good, broken] = records(&archive(&cache)).try_into().unwrap();
    backdate(&oldest, "/cut/time", hours_ago(9000));
    backdate(&good, "/cut/time", hours_ago(8000));
    fs::remove_file(broken.with_extension("rdb.zst")).unwrap();

    cache.apply(&targets(&[&[NEARBY, ONE]]));
    wait_until("the oldest backup is pruned", || !oldest.with_extension("rdb.zst").exists());
    cache.stop();
    let restored = cache.restored(&format!("--backup {}", name(&good.with_extension(""))));
    restored.content().assert_same_as(&content, "from a backup that is a year old");
}

#[test]
fn the_default_retention_keeps_48_hours_30_days_and_all_of_the_last_hour() {
    let mut cache = Cache::new(&targets(&[&[NEARBY]])).started();
    for _ in 0..5 {
        cache.back_up_unkept();
    }
    cache.stop();
    let all = records(&archive(&cache));
    let two_days_ago = Timestamp::from_second(hours_ago(48).as_second() / 3600 * 3600).unwrap();
    for (record, minutes) in all.iter().zip([10, 20, 30]) {
        backdate(record, "/cut/time", two_days_ago + jiff::SignedDuration::from_mins(minutes));
    }
    cache.start();
    wait_until("only the newest of that hour is left", || records(&archive(&cache)) == all[2..]);
}

#[test]
fn a_backup_on_demand_and_the_last_before_a_flush_outlast_later_ones() {
    let cache = Cache::new(&targets(&[&[NEARBY, "retention: {daily: 7}"]])).started();
    let names =
        || records(&archive(&cache)).iter().map(|it| name(&it.with_extension("")).to_owned()).collect::<Vec<_>>();
    let take = |back_up: fn(&Cache) -> String| {
        back_up(&cache);
        cache.target().last_backup.unwrap().id
    };
    let at_first = cache.fill();
    let on_demand = take(Cache::back_up);
    let passing = take(Cache::back_up_unkept);
    let before_the_flush = cache.fill();
    let last = take(Cache::back_up_unkept);
    cache.client().run("FLUSHALL");
    for _ in 0..2 {
        cache.fill();
    }
    let replaced = take(Cache::back_up_unkept);
    let newest = take(Cache::back_up_unkept);
    let is_listed = |id: &String| cache.target().backups.unwrap().contains(id);
    wait_until("the others are pruned", || !is_listed(&passing) && !is_listed(&replaced));
    assert_eq!(names(), [&*on_demand, &last, &newest]);
    cache.restored(&format!("--backup {on_demand}")).content().assert_same_as(&at_first, "on demand");
    cache.restored(&format!("--backup {last}")).content().assert_same_as(&before_the_flush, "before the flush");

    assert_says(&cache.succeeds("backups cache.yaml"), "kept until deleted");
    assert_says(&cache.fails(&format!("delete-backup cache.yaml {newest}")), "take another backup first");
    assert_says(&cache.succeeds(&format!("delete-backup cache.yaml {on_demand}")), "Deleted backup");
    assert_says(&cache.fails(&format!("delete-backup cache.yaml {on_demand}")), "no target holds a backup named");
    assert_eq!((names(), files_below(&archive(&cache).join("bases"), "").len()), (vec![last, newest], 4));
}

#[test]
fn small_segments_are_merged_and_abandoned_uploads_removed() {
    let mut cache = Cache::new(&targets(&[&[NEARBY, CONTINUOUS]])).started();
    cache.back_up();
    for _ in 0..6 {
        cache.fill();
        cache.wait_until_archived();
    }
    let content = cache.content();
    cache.stop();
    let archive = archive(&cache);
    let written = segments(&archive);
    written.iter().for_each(|segment| move_into_an_earlier_hour(segment));
    let abandoned = archive.join(hours_ago(25).strftime("bases/00000000-%Y%m%dT%H%M%SZ-0badf00d.rdb.zst").to_string());
    let under_way = archive.join(hours_ago(1).strftime("bases/00000000-%Y%m%dT%H%M%SZ-600df00d.rdb.zst").to_string());
    for upload in [&abandoned, &under_way] {
        fs::write(upload, "half").unwrap();
    }

    cache.start();
    assert!(written.len() > 2, "{written:?}");
    wait_until("a merged segment is added", || segments(&archive).len() > written.len() && !abandoned.exists());
    // Its parts go in the next pass, which is a minute later or at the next start.
    cache.kill_child("perdure-sidecar");
    wait_until("its parts are removed", || segments(&archive).len() <= 2);
    assert!(under_way.exists());
    cache.stop();
    cache.restored("").content().assert_same_as(&content, "from the merged log");
}

/// A segment's name starts with two offsets and two times, which decide when it is merged.
fn move_into_an_earlier_hour(segment: &Path) {
    let mut parts: Vec<_> = name(segment).split('-').map(str::to_owned).collect();
    for time in &mut parts[2..4] {
        *time = (time.parse::<i64>().expect("a time") - 2 * 3_600_000).to_string();
    }
    fs::rename(segment, segment.with_file_name(parts.join("-"))).expect("the segment can be renamed");
}
