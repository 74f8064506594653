//! The archive follows restarts, failovers and restores, and tells the live line from the others.

use std::fs;

use perdure_archive::{Wanted, check_log, comparison};
use perdure_formats::aof::LogOffset;

use crate::primary::{Archive, HOUR, MINUTE, Primary, at};
use crate::shipping::spans;

async fn running(archive: &Archive) -> Primary {
    let mut primary = Primary::new(&archive.repository, 1);
    primary.back_up(0).await;
    primary.write_and_ship(100, "SET a 1").await;
    primary
}

#[tokio::test]
async fn a_successor_ships_what_its_predecessors_did_not_from_the_middle_of_a_batch() {
    let archive = Archive::new();
    let mut old = running(&archive).await;
    old.write(200, "SET b 1");
    old.rebatch();
    let mut brief = old.promoted(2, 1);
    brief.write(300, "SET c 1");
    let mut new = brief.restarted(3);
    assert!(!new.resume(LogOffset(0)).await.wants_base);
    new.write_and_ship(400, "SET d 1").await;

    assert_eq!(spans(&archive).await, [(0, 400)]);
    for count in 1..=4 {
        assert_eq!(archive.commands(Wanted::Time(at(100 * count as i64))).await, new.commands[..count]);
    }
    let restored = Primary::restored(&archive.repository, Wanted::Latest, 4, 500).await;
    assert_eq!((&restored.commands, &restored.lineage.marks()[..3]), (&new.commands, new.lineage.marks()));
}

#[tokio::test]
async fn what_a_deposed_primary_adds_early_or_late_is_never_the_latest() {
    let archive = Archive::new();
    let mut old = running(&archive).await;
    old.write(200, "SET b 1");
    let mut new = old.promoted(2, 1);
    old.write(300, "SET dropped 1");
    old.rebatch();
    old.ship(300).await;
    old.back_up(310).await;

    assert_eq!(new.resume(LogOffset(0)).await.offset, Some(new.end));
    new.ship(400).await;
    assert_eq!(archive.commands(Wanted::Latest).await, ["SET a 1", "SET b 1"]);
    new.write_and_ship(500, "SET c 1").await;

    // Its clock is ahead, too.
    old.write_and_ship(9000, "SET dropped 2").await;
    let late = [old.back_up(9001).await.id, old.back_up(9002).await.id];
    old.merge(9003).await;
    assert_eq!(archive.commands(Wanted::Latest).await, new.commands);
    assert!(late.iter().eq(archive.plan(Wanted::Latest).await.dead.iter().rev()));
    assert_eq!(archive.commands(Wanted::Time(at(450))).await, new.commands[..2]);
    assert_eq!(archive.commands(Wanted::Named(late[1].as_str())).await, old.commands);
}

#[tokio::test]
async fn a_loser_that_first_ships_after_the_winner_does_not_become_the_latest() {
    let archive = Archive::new();
    let old = running(&archive).await;
    let (mut loser, mut winner) = (old.promoted(2, 1), old.promoted(3, 2));
    winner.write_and_ship(300, "SET kept 1").await;
    loser.write_and_ship(400, "SET dropped 1").await;
    loser.back_up(500).await;
    assert_eq!(archive.commands(Wanted::Latest).await, winner.commands);
}

#[tokio::test]
async fn without_a_shipped_log_a_late_backup_of_the_deposed_side_is_passed_over() {
    let archive = Archive::new();
    let mut old = Primary::new(&archive.repository, 1);
    old.write(100, "SET a 1");
    let mut new = old.promoted(2, 1);
    new.write(200, "SET kept 1");
    new.back_up(300).await;
    old.write(200, "SET dropped 1");
    old.back_up(400).await;
    assert_eq!(archive.commands(Wanted::Latest).await, new.commands);

    // No deposed primary lasts this long: the other was a copy of its volume.
    old.back_up(2 * HOUR).await;
    assert_eq!(archive.commands(Wanted::Latest).await, old.commands);
}

#[tokio::test]
async fn after_a_restore_each_time_gives_what_the_cache_held_then() {
    let archive = Archive::new();
    let mut old = running(&archive).await;
    old.write(200, "SET b 1");
    old.write_and_ship(300, "FLUSHALL").await;
    old.back_up(400).await;
    old.ship(500).await;

    let mut new = Primary::restored(&archive.repository, Wanted::BeforeLastFlush, 2, 1000).await;
    let resume = new.resume(new.end).await;
    assert_eq!((resume.offset, resume.wants_base), (Some(new.end), true));
    new.write_and_ship(1100, "SET c 1").await;

    assert_eq!(archive.commands(Wanted::Latest).await, ["SET a 1", "SET b 1", "SET c 1"]);
    assert_eq!(spans(&archive).await, [(0, 500), (1000, 1100)]);
    for (time, expected) in [(299, &old.commands[..2]), (300, &old.commands), (500, &old.commands)] {
        assert_eq!(archive.commands(Wanted::Time(at(time))).await, expected, "at {time}");
    }
    archive.refusal(Wanted::Time(at(700))).await;
    assert_eq!(archive.commands(Wanted::Time(at(1000))).await, new.commands[..2]);

    let base = new.back_up(1200).await;
    let catalog = archive.repository.catalog().await.unwrap();
    check_log(&catalog).unwrap();
    let pair = comparison(&catalog).unwrap();
    assert_eq!((pair.replayed.base.cut.time, pair.replayed.segments().count(), pair.direct.base), (at(0), 3, base));
}

#[tokio::test]
async fn of_two_caches_under_one_name_the_one_that_lives_on_is_the_latest() {
    let archive = Archive::new();
    let mut production = running(&archive).await;
    let restored = Primary::restored(&archive.repository, Wanted::Latest, 2, 200).await;
    let mut time = 1000;
    for (mut other, rounds) in [(restored, 1), (Primary::new(&archive.repository, 3), 1), (production.restarted(4), 2)]
    {
        other.write(time, "SET other 1");
        other.back_up(time).await;
        other.write_and_ship(time + 1, "SET other 2").await;
        production.write_and_ship(time + 2, "INCR own").await;
        for _ in 0..rounds {
            assert_eq!(archive.commands(Wanted::Latest).await, other.commands);
            time += MINUTE;
            production.merge(time).await;
        }
        assert_eq!(archive.commands(Wanted::Latest).await, production.commands);
    }
    assert_eq!(archive.files("histories").len(), 4, "a lineage record replaces the one before it");
}

#[tokio::test]
async fn a_cache_that_came_back_empty_counts_from_its_first_write() {
    let archive = Archive::new();
    let old = running(&archive).await;
    let mut empty = Primary::new(&archive.repository, 2);
    let blank = empty.back_up(1000).await;
    empty.ship(2000).await;
    assert_eq!(archive.commands(Wanted::Latest).await, old.commands);
    assert_eq!(archive.plan(Wanted::Latest).await.passed_over, [blank.id]);
    empty.write_and_ship(3000, "SET new 1").await;
    assert_eq!(archive.commands(Wanted::Latest).await, ["SET new 1"]);
}

#[tokio::test]
async fn a_lost_or_damaged_record_never_makes_older_data_the_latest() {
    let archive = Archive::new();
    let mut new = running(&archive).await.restarted(2);
    new.write_and_ship(200, "SET b 1").await;
    let lineage_record = archive.files("histories").pop().unwrap();
    fs::write(&lineage_record, "{").unwrap();
    assert!(archive.refusal(Wanted::Latest).await.contains(&format!("{} is damaged", lineage_record.display())));
    fs::remove_file(&lineage_record).unwrap();
    assert!(archive.refusal(Wanted::Latest).await.contains("no record of that history"));

    new.merge(300).await;
    assert_eq!(
        archive.commands(Wanted::Latest).await,
        new.commands,
        "the primary has written its lineage record again"
    );
    archive.files("bases").into_iter().try_for_each(fs::remove_file).unwrap();
    assert!(archive.refusal(Wanted::Latest).await.contains("no backup that leads up to it"));
}

#[tokio::test]
async fn an_empty_backup_whose_every_segment_is_lost_does_not_pass_for_an_empty_cache() {
    let archive = Archive::new();
    running(&archive).await.ship(200).await;
    fs::remove_file(&archive.files("log")[0]).unwrap();
    assert!(archive.refusal(Wanted::Latest).await.contains("a segment is missing"));
}
