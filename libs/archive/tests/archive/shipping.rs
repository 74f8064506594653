//! Shipping the log, and restoring any moment of it.

use std::fs;
use std::io::Write;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use perdure_archive::{Error, Keys, Wanted, check_log, windows};
use perdure_formats::aof::LogOffset;
use perdure_harness::{Random, tool};

use crate::primary::{Archive, MINUTE, Primary, SECOND, at, commands};

pub async fn spans(archive: &Archive) -> Vec<(i64, i64)> {
    let since_start = |time: jiff::Timestamp| time.as_millisecond() - at(0).as_millisecond();
    let windows = windows(&archive.repository.catalog().await.expect("the target answers"));
    windows.iter().map(|window| (since_start(window.from), since_start(window.to))).collect()
}

/// A backup at 100, and segments of the writes at 200 and 300, at 400, and at 500.
async fn shipped(archive: &Archive) -> Primary {
    let mut primary = Primary::new(&archive.repository, 1);
    primary.write(50, "SET a 0");
    primary.back_up(100).await;
    primary.resume(LogOffset(0)).await;
    primary.write(200, "SET a 1");
    primary.write(300, "MULTI; SET b \0\r\n#TS:1\r\n; SET c 1; EXEC");
    primary.ship(350).await;
    primary.write_and_ship(400, "SET d 1").await;
    primary.write_and_ship(500, "SET e 1").await;
    primary
}

#[tokio::test]
async fn every_millisecond_of_the_window_is_restored_and_no_other() {
    let archive = Archive::new();
    let mut primary = shipped(&archive).await;
    primary.ship(900).await;
    assert_eq!(spans(&archive).await, [(100, 900)]);
    for (time, count) in [(100, 1), (199, 1), (200, 2), (299, 2), (300, 6), (399, 6), (400, 7), (500, 8), (900, 8)] {
        assert_eq!(archive.commands(Wanted::Time(at(time))).await, primary.commands[..count], "at {time}");
    }
    for time in [99, 901] {
        let refusal = archive.refusal(Wanted::Time(at(time))).await;
        assert!(refusal.contains("covers 2026-06-01T00:00:00.100Z to 2026-06-01T00:00:00.900Z"), "{refusal}");
    }
    assert_eq!(archive.commands(Wanted::Latest).await, primary.commands);
    assert_eq!(archive.plan(Wanted::Latest).await.as_of, at(900));
}

#[tokio::test]
async fn an_idle_cache_keeps_one_empty_object() {
    let archive = Archive::new();
    let mut primary = shipped(&archive).await;
    let before = archive.files("log").len();
    for minute in 1..10 {
        primary.ship(minute * MINUTE).await;
    }
    let files = archive.files("log");
    assert_eq!((files.len(), fs::read(&files[before]).unwrap()), (before + 1, vec![]));
    assert_eq!(archive.commands(Wanted::Time(at(5 * MINUTE))).await, primary.commands);
}

#[tokio::test]
async fn a_backup_inside_a_batch_gets_only_the_rest_of_it() {
    let archive = Archive::new();
    let mut primary = shipped(&archive).await;
    primary.write(600, "INCR n");
    let base = primary.back_up(610).await;
    primary.write(620, "INCR m");
    primary.rebatch();
    primary.ship(700).await;
    assert_eq!(archive.plan(Wanted::Latest).await.base, base);
    assert_eq!(archive.commands(Wanted::Latest).await, primary.commands);
}

#[tokio::test]
async fn a_batch_that_is_too_large_to_hold_is_shipped_from_its_file() {
    let archive = Archive::new();
    let mut primary = shipped(&archive).await;
    primary.write_and_ship(600, "SET known 1").await;
    let value = noise(7 << 20);
    primary.write(700, &format!("SET large {value}; MULTI; FLUSHALL; EXEC"));
    primary.rebatch();
    let (seal, payload) = primary.log.last().unwrap();
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(&[b"skipped", &payload[..]].concat()).unwrap();
    let (file, mut batches) = (Arc::new(file), primary.shipper.batches(primary.shipped));
    assert!(matches!(batches.push_file(seal, file.clone(), 6).await, Err(Error::Unshippable { .. })));
    batches.push_file(seal, file, 7).await.unwrap();
    assert!(primary.shipper.ship(&archive.repository, &batches, None).await.unwrap() > 5 << 20);
    assert!(archive.commands(Wanted::Latest).await == primary.commands);
    assert!(archive.commands(Wanted::BeforeLastFlush).await == primary.commands[..primary.commands.len() - 3]);
}

#[tokio::test]
async fn a_batch_in_a_file_keeps_its_place_between_those_in_memory() {
    let archive = Archive::new();
    let mut primary = shipped(&archive).await;
    primary.write(600, &format!("SET framed {}", "x".repeat(600_000)));
    primary.write(601, "SET before 1");
    let (mut batches, mut file) = (primary.batches(), tempfile::tempfile().unwrap());
    primary.write(602, "SET filed 1");
    primary.write(603, "SET after 1");
    let [.., filed, after] = &primary.log[..] else { panic!("two were just written") };
    file.write_all(&filed.1).unwrap();
    batches.push_file(&filed.0, Arc::new(file), 0).await.unwrap();
    batches.push(&after.0, &after.1).unwrap();
    primary.shipper.ship(&archive.repository, &batches, None).await.unwrap();
    assert!(archive.commands(Wanted::Latest).await == primary.commands);
}

#[tokio::test]
async fn a_busy_log_is_one_segment_of_several_frames_which_stock_zstd_reads() {
    let archive = Archive::new();
    let mut primary = shipped(&archive).await;
    let (before, value) = (primary.commands.len(), noise(100).repeat(1000));
    // Enough frames for several pieces.
    (0..190).for_each(|n| primary.write(600 + n, &format!("SET k{n} {value}{}", noise(4000))));
    assert!(!primary.batches().is_full(), "20 MB of this take little memory");
    primary.ship(799).await;
    assert!(archive.commands(Wanted::Latest).await == primary.commands);
    assert!(archive.commands(Wanted::Time(at(629))).await == primary.commands[..before + 30]);

    let files = archive.files("log");
    assert_eq!(files.len(), 4);
    let stored = fs::read(&files[3]).unwrap();
    assert!(zstd::zstd_safe::find_frame_compressed_size(&stored).unwrap() < stored.len());
    let unpacked = Command::new(tool("zstd")).arg("-dc").arg(&files[3]).output().unwrap();
    assert!(unpacked.status.success() && unpacked.stdout.ends_with(&primary.log.last().unwrap().1));
    assert!(unpacked.stdout.len() > 19_000_000);

    (0..60).for_each(|n| primary.write(800 + n, &format!("SET k{n} {}", noise(100_000))));
    assert!(primary.batches().is_full(), "6 MB of this hardly shrink");
}

#[tokio::test]
async fn batches_with_a_gap_are_refused() {
    let primary = shipped(&Archive::new()).await;
    let (seal, payload) = &primary.log[2];
    assert!(matches!(primary.shipper.batches(LogOffset(0)).push(seal, payload), Err(Error::Unshippable { .. })));
}

#[tokio::test]
async fn the_last_flush_is_undone_even_inside_a_transaction_and_a_value_is_no_flush() {
    let archive = Archive::new();
    let mut primary = shipped(&archive).await;
    primary.write_and_ship(550, "SET text \r\n*1\r\n$8\r\nFLUSHALL\r\n; SET word FLUSHALL").await;
    assert!(archive.refusal(Wanted::BeforeLastFlush).await.contains("holds no FLUSHALL or FLUSHDB"));

    let before = primary.commands.clone();
    primary.write_and_ship(600, "FLUSHDB").await;
    assert_eq!(archive.commands(Wanted::BeforeLastFlush).await, before);

    primary.write(700, "FLUSHALL");
    primary.write(700, "SET f 1");
    let before = primary.commands.clone();
    primary.write(700, "MULTI; SET g 1; FLUSHALL; EXEC; SET h 1");
    primary.rebatch();
    primary.write_and_ship(800, "FLUSHDB").await;
    primary.back_up(900).await;
    assert_eq!(archive.commands(Wanted::BeforeLastFlush).await, before);
    let plan = archive.plan(Wanted::BeforeLastFlush).await;
    assert_eq!((plan.before, plan.as_of), (Some("FLUSHALL"), at(700)));
}

#[tokio::test]
async fn a_flush_is_found_in_whatever_case_a_redis_primary_passed_it_on() {
    let archive = Archive::new();
    let mut primary = shipped(&archive).await;
    for (time, flush) in [(600, "FlushDb"), (700, "flushall"), (800, "fLUSHall async")] {
        let before = primary.commands.clone();
        primary.write_and_ship(time, flush).await;
        primary.write_and_ship(time + 1, "SET fetch flash").await;
        assert_eq!(archive.commands(Wanted::BeforeLastFlush).await, before, "{flush}");
    }
}

#[tokio::test]
async fn a_missing_segment_is_a_failure_that_names_what_is_covered() {
    for (missing, covered_until, last_time) in [(1, 350, ".350Z"), (2, 400, ".400Z")] {
        let archive = Archive::new();
        let mut primary = shipped(&archive).await;
        primary.ship(900).await;
        fs::remove_file(&archive.files("log")[missing]).unwrap();
        let refusal = archive.refusal(Wanted::Latest).await;
        assert!(refusal.contains("a segment is missing") && refusal.ends_with(last_time), "{refusal}");
        assert!(archive.refusal(Wanted::Time(at(covered_until + 1))).await.ends_with(last_time));
        archive.commands(Wanted::Time(at(covered_until))).await;

        primary.back_up(SECOND).await;
        assert_eq!(archive.commands(Wanted::Latest).await, primary.commands);
        check_log(&archive.repository.catalog().await.unwrap()).unwrap_err();
    }
}

#[tokio::test]
async fn one_flipped_bit_anywhere_in_a_segment_is_a_failure_that_names_it() {
    let archive = Archive::new();
    shipped(&archive).await;
    let path = &archive.files("log")[0];
    let good = fs::read(path).unwrap();
    for at in (0..good.len()).step_by(11).chain([good.len() - 1]) {
        let mut bad = good.clone();
        bad[at] ^= 1 << (at % 8);
        fs::write(path, bad).unwrap();
        // This ends inside the segment, which is checked to its end all the same.
        let refusal = archive.refusal(Wanted::Time(crate::primary::at(200))).await;
        assert!(refusal.contains(&format!("{} is damaged", path.display())), "byte {at}: {refusal}");
    }
}

#[tokio::test]
async fn a_segment_that_was_never_checked_is_shipped_again_if_it_is_bad() {
    let archive = Archive::new();
    let mut primary = shipped(&archive).await;
    fs::write(&archive.files("log")[2], "garbled").unwrap();
    assert_eq!(primary.resume(LogOffset(0)).await.offset, Some(primary.log.last().unwrap().0.offset));
    primary.ship(600).await;
    assert_eq!(archive.commands(Wanted::Latest).await, primary.commands);
}

#[tokio::test]
async fn shipping_goes_on_where_it_stopped_or_else_from_a_new_backup() {
    let archive = Archive::new();
    assert_eq!(Primary::new(&archive.repository, 9).resume(LogOffset(0)).await.offset, None);
    let mut primary = shipped(&archive).await;
    let stopped = primary.end;
    primary.write(600, "SET unshipped 1");
    primary.back_up(700).await;
    let resume = primary.resume(LogOffset(0)).await;
    assert_eq!((resume.offset, resume.through, resume.wants_base), (Some(stopped), Some(at(500)), false));

    primary.write(800, "SET lost 1");
    assert_eq!(primary.resume(primary.end).await.offset, None);
    primary.back_up(900).await;
    assert_eq!(primary.resume(primary.end).await.offset, Some(primary.end));
    primary.write_and_ship(1000, "SET again 1").await;
    assert_eq!(spans(&archive).await, [(100, 500), (900, 1000)]);
    assert_eq!(archive.commands(Wanted::Latest).await, primary.commands);
    check_log(&archive.repository.catalog().await.unwrap()).unwrap();
}

#[tokio::test]
async fn old_keys_open_old_objects_and_a_wrong_key_is_told_from_damage() {
    let archive = Archive::new();
    let with = |identities: &str| archive.repository.clone().with_keys(Keys::from_identities(identities).unwrap());
    let [old, new] = [(); 2].map(|()| identity());
    let mut primary = Primary::new(&with(&old), 1);
    primary.back_up(0).await;
    primary.write_and_ship(100, "SET secret 1").await;
    primary.repository = with(&format!("{new}\n{old}"));
    primary.write_and_ship(200, "SET secret 2").await;
    assert_eq!(commands(&primary.repository, Wanted::Latest).await.unwrap(), primary.commands);

    let last = archive.files("log").pop().unwrap();
    let refusal = async |repository| commands(&repository, Wanted::Latest).await.unwrap_err().to_string();
    assert!(refusal(with(&old)).await.contains(&format!("cannot decrypt {}", last.display())));
    assert!(refusal(archive.repository.clone()).await.contains("cannot decrypt"));
    let mut bytes = fs::read(&last).unwrap();
    bytes[40] ^= 1;
    fs::write(&last, bytes).unwrap();
    assert!(refusal(primary.repository).await.contains(&format!("{} is damaged", last.display())));
}

pub fn identity() -> String {
    let output = Command::new(tool("age-keygen")).output().expect("age-keygen runs");
    String::from_utf8(output.stdout).expect("it prints text")
}

/// A word that hardly compresses.
pub fn noise(bytes: usize) -> String {
    static SEEDS: AtomicU64 = AtomicU64::new(1);
    let mut random = Random::new(SEEDS.fetch_add(1, Ordering::Relaxed));
    random.bytes(bytes).iter().map(|byte| char::from(b'<' + byte % 64)).collect()
}
