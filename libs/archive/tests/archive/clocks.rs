//! Whatever the clock did, a time gives the right state or is refused.

use perdure_archive::{Error, Retention, Wanted};
use perdure_formats::aof::LogOffset;

use crate::primary::{Archive, DAY, HOUR, MINUTE, Primary, SECOND, at, commands};
use crate::shipping::spans;

/// Writes at 10 s and 20 s; at 30 s by a clock that is `wrong_by`; and at 40 s, 50 s and 60 s.
async fn with_one_misdated_write(archive: &Archive, wrong_by: i64, ships_each: bool) -> Primary {
    let mut primary = Primary::new(&archive.repository, 1);
    primary.back_up(0).await;
    for second in [10, 20, 30, 40, 50, 60] {
        let time = second * SECOND + if second == 30 { wrong_by } else { 0 };
        primary.write(time, &format!("SET at {second}"));
        if ships_each {
            primary.ship(time).await;
        }
    }
    primary.ship(70 * SECOND).await;
    primary
}

/// The seconds that can be restored. Each has the right state and lies in a window, and no other does.
async fn restorable(archive: &Archive, primary: &Primary) -> Vec<i64> {
    let (windows, mut found) = (spans(archive).await, Vec::new());
    for second in [5, 15, 25, 35, 45, 55, 65, 75, 3600] {
        let outcome = commands(&archive.repository, Wanted::Time(at(second * SECOND))).await;
        let is_in_window = windows.iter().any(|&(from, to)| (from..=to).contains(&(second * SECOND)));
        assert_eq!(outcome.is_ok(), is_in_window, "at {second} s, with {windows:?}");
        match outcome {
            Ok(commands) => assert_eq!(commands, primary.commands[..(second as usize / 10).min(6)], "at {second} s"),
            Err(Error::Doubtful { .. } | Error::NotCovered { .. }) => continue,
            Err(error) => panic!("at {second} s: {error}"),
        }
        found.push(second);
    }
    found
}

#[tokio::test]
async fn times_that_the_clock_showed_twice_are_refused_by_name() {
    for ships_each in [true, false] {
        let archive = Archive::new();
        let primary = with_one_misdated_write(&archive, DAY, ships_each).await;
        assert_eq!(restorable(&archive, &primary).await, if ships_each { &[5, 15][..] } else { &[5] });
        let refusal = archive.refusal(Wanted::Time(at(45 * SECOND))).await;
        let words = format!("its clock was set back from {:.3} to {:.3}", at(DAY + 30 * SECOND), at(40 * SECOND));
        assert!(refusal.contains(&words), "{refusal}");
        assert_eq!(archive.commands(Wanted::Latest).await, primary.commands);
        assert_eq!(archive.plan(Wanted::Latest).await.as_of, at(70 * SECOND));

        let archive = Archive::new();
        let primary = with_one_misdated_write(&archive, -DAY, ships_each).await;
        assert_eq!(restorable(&archive, &primary).await, if ships_each { &[45, 55, 65][..] } else { &[] });
    }
}

#[tokio::test]
async fn once_a_leap_is_noted_only_the_seconds_around_it_are_refused() {
    for (wrong_by, skipped, expected) in [
        (DAY, 29 * SECOND..DAY + 29 * SECOND, [5, 15, 45, 55, 65]),
        (-DAY, 31 * SECOND - DAY..31 * SECOND, [5, 15, 45, 55, 65]),
    ] {
        let archive = Archive::new();
        let mut primary = with_one_misdated_write(&archive, wrong_by, true).await;
        primary.shipper.record_leap(&archive.repository, at(skipped.start), at(skipped.end)).await.unwrap();
        assert_eq!(restorable(&archive, &primary).await, expected);

        primary.merge(2 * MINUTE).await;
        primary.merge(3 * MINUTE).await;
        assert_eq!(restorable(&archive, &primary).await, expected, "after merging");
        primary = primary.restarted(2);
        assert_eq!(primary.resume(LogOffset(0)).await.through, Some(at(70 * SECOND)));
        primary.ship(70 * SECOND).await;
        assert_eq!(restorable(&archive, &primary).await, expected, "after a restart");
    }
}

#[tokio::test]
async fn a_clock_that_is_corrected_by_a_restart_leaves_no_line_that_still_believes_it() {
    let archive = Archive::new();
    let mut primary = Primary::new(&archive.repository, 1);
    primary.back_up(0).await;
    primary.write_and_ship(10 * SECOND, "SET at 10").await;
    primary.write(DAY, "SET at 20");
    primary.ship(DAY).await;
    let mut primary = primary.restarted(2);
    primary.ship(21 * SECOND).await;
    primary.merge(22 * SECOND).await;
    assert_eq!(restorable(&archive, &primary).await, [5]);
}

#[tokio::test]
async fn an_idle_marker_from_a_clock_that_was_ahead_is_withdrawn() {
    for restarts in [false, true] {
        let archive = Archive::new();
        let mut primary = Primary::new(&archive.repository, 1);
        primary.back_up(0).await;
        primary.write_and_ship(10 * SECOND, "SET a 1").await;
        primary.ship(DAY).await;
        if restarts {
            primary = primary.restarted(2);
        }
        primary.ship(20 * SECOND).await;
        if restarts {
            primary.merge(20 * SECOND).await;
        }
        assert_eq!(spans(&archive).await, [(0, 20 * SECOND)]);
        archive.refusal(Wanted::Time(at(HOUR))).await;
    }
}

#[tokio::test]
async fn a_misdated_backup_lends_its_content_to_no_other_time() {
    for wrong_by in [-DAY, -12 * SECOND, DAY] {
        let archive = Archive::new();
        let mut primary = Primary::new(&archive.repository, 1);
        primary.back_up(0).await;
        for second in [10, 20, 30, 40, 50, 60] {
            primary.write(second * SECOND, &format!("SET at {second}"));
            if second == 30 {
                primary.back_up(31 * SECOND + wrong_by).await;
            }
            if second % 20 == 0 {
                primary.ship(second * SECOND + 9 * SECOND).await;
            }
        }
        primary.merge(2 * MINUTE).await;
        assert_eq!(restorable(&archive, &primary).await, [5, 15, 25, 35, 45, 55, 65]);
        assert_eq!(spans(&archive).await, [(0, 69 * SECOND)]);
    }
}

#[tokio::test]
async fn the_last_flush_is_the_last_in_the_log_whatever_its_time() {
    let archive = Archive::new();
    let mut primary = Primary::new(&archive.repository, 1);
    primary.back_up(0).await;
    primary.write_and_ship(DAY, "FLUSHALL").await;
    let mut primary = primary.restarted(2);
    primary.write_and_ship(10 * SECOND, "SET a 1").await;
    primary.write_and_ship(20 * SECOND, "FLUSHALL").await;
    assert_eq!(archive.commands(Wanted::BeforeLastFlush).await, primary.commands[..2]);
}

#[tokio::test]
async fn a_misdated_backup_costs_no_other_its_place() {
    let retention = Retention { hourly: 0, daily: 3, ..Retention::default() };
    for wrong_by in [-DAY, -400 * DAY, DAY, 400 * DAY] {
        let archive = Archive::new();
        let mut primary = Primary::new(&archive.repository, 1);
        primary.write(0, "SET a 1");
        let mut wanted = Vec::new();
        for time in [23 * HOUR, DAY + 23 * HOUR, 2 * DAY + HOUR] {
            wanted.push(primary.back_up(time).await.id);
        }
        primary.back_up(2 * DAY + 2 * HOUR + wrong_by).await;
        let pruned = primary.prune(&retention, 2 * DAY + 2 * HOUR).await;
        assert!(pruned.backups.iter().all(|id| !wanted.contains(id)), "{wrong_by}: {pruned:?}");
        primary.back_up(2 * DAY + 3 * HOUR).await;
        let pruned = primary.prune(&retention, 2 * DAY + 3 * HOUR).await;
        assert!(pruned.backups.iter().all(|id| !wanted[..2].contains(id)), "{wrong_by}: {pruned:?}");

        for day in 3..6 {
            primary.back_up(day * DAY).await;
        }
        primary.prune(&retention, 5 * DAY).await;
        assert_eq!(archive.files("bases").len(), 2 * 3, "{wrong_by}: it goes with its neighbours");
    }
}
