//! A restore that cannot be exact fails and says why, and goes on from another target only with consent.

use std::fs;

use jiff::SignedDuration;
use perdure_backup_tests::{Cache, age_key, assert_says, files_below, key_secret};
use perdure_harness::S3;

use crate::setting::{
    CONTINUOUS, ENCRYPTED, NEARBY, archive, flip_a_bit, moment, name, nearby_of, offsite, restoring, segments, targets,
};

#[track_caller]
fn assert_refused(cache: &Cache, cause: &str) {
    assert_says(&cache.refuses_to_start(), cause);
    let left: Vec<_> =
        fs::read_dir(cache.dir()).expect("a directory").flatten().map(|entry| entry.file_name()).collect();
    assert_eq!(left, [".perdure"], "nothing looks like data");
}

#[test]
fn an_uncovered_time_a_missing_segment_a_wrong_key_and_a_flipped_bit_never_become_a_cache() {
    let (key, spec) = (key_secret(&[&age_key()]), targets(&[&[NEARBY, CONTINUOUS, ENCRYPTED]]));
    let mut cache = Cache::new(&spec).with(&key).started();
    cache.wait_until_archived();
    for _ in 0..3 {
        cache.fill();
        cache.wait_until_archived();
    }
    let (content, window) = (cache.content(), cache.wait_until_restorable(moment()));
    cache.lose_everything();

    for time in [window.from - SignedDuration::from_secs(1), window.to + SignedDuration::from_hours(1)] {
        cache.edit(&restoring(&spec, &format!("target: nearby, ifExists: true, time: '{time}'")));
        assert_refused(&cache, &format!("cannot restore {time:.3}; it covers {:.3} to ", window.from));
    }
    cache.edit(&restoring(&spec, "target: nearby, ifExists: true"));
    let segment = segments(&archive(&cache)).remove(0);
    fs::rename(&segment, cache.path("aside")).unwrap();
    assert_refused(&cache, "a segment is missing");
    fs::rename(cache.path("aside"), &segment).unwrap();

    let base = files_below(&archive(&cache), ".rdb.zst.age").remove(0);
    cache.edit_documents(&key_secret(&[&age_key()]));
    assert_refused(&cache, &format!("cannot decrypt {}", base.display()));
    cache.edit_documents(&key);

    for object in [base, segment] {
        flip_a_bit(&object);
        assert_refused(&cache, &format!("{} is damaged", name(&object)));
        flip_a_bit(&object);
    }
    cache.start();
    cache.content().assert_same_as(&content, "once all is mended");
}

#[test]
fn a_bootstrap_needs_consent_to_go_on_from_the_next_target_if_the_first_is_damaged_or_dead() {
    let mut s3 = S3::start();
    let bucket = s3.create_bucket("backups");
    let first = offsite(&s3.endpoint(), "");
    let mut source = Cache::new(&targets(&[&[&first], &[NEARBY]])).started();
    let content = source.fill();
    source.back_up();
    source.stop();

    let spec = restoring(&targets(&[&[&first], &[&nearby_of(&source)]]), "target: offsite");
    let assert_restores = |cache: &mut Cache, target: &str| {
        cache.start();
        cache.content().assert_same_as(&content, target);
        assert_eq!(cache.restore_report().source.expect("a source").target, target);
    };
    let assert_needs_consent = |cause: &str| {
        let mut cache = Cache::new(&spec);
        let refusal = cache.refuses_to_start();
        assert_says(&refusal, cause);
        let token = refusal.split_once("set spec.acceptLoss to ").and_then(|(_, rest)| rest.split_whitespace().next());
        cache.edit(&format!("{spec}, acceptLoss: {}", token.expect("it names the consent")));
        assert_restores(&mut cache, "nearby");
    };
    assert_restores(&mut Cache::new(&spec), "offsite");
    flip_a_bit(&files_below(&bucket.join("prod"), ".rdb.zst")[0]);
    assert_needs_consent("is damaged");
    s3.kill();
    assert_needs_consent("The newest data may be in target offsite: ");
}
