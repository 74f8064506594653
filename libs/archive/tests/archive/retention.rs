//! What pruning keeps.

use std::fs;
use std::time::Duration;

use jiff::tz::TimeZone;
use perdure_archive::{
    BackupId, Base, Catalog, Cut, Entry, Era, Error, Keep, Remarks, Retention, Stored, Timeline, Wanted, check_log,
    surplus,
};

use crate::primary::{Archive, DAY, HOUR, MINUTE, Primary, at, carts};
use crate::shipping::spans;

fn counts(hourly: u32, daily: u32, weekly: u32, monthly: u32) -> Retention {
    Retention { hourly, daily, weekly, monthly, ..Retention::default() }
}

/// Which of the backups taken at these times stay, at the time `now`.
fn kept(times: impl IntoIterator<Item = i64>, retention: &Retention, now: i64) -> Vec<i64> {
    let (mut catalog, timeline, mut taken) = (Catalog::default(), Timeline::from_nothing(at(0)), Vec::new());
    for (index, time) in times.into_iter().enumerate() {
        let id: BackupId = format!("{}-x", index + 1).try_into().expect("a valid name");
        let rdb = Stored { object: String::new(), encodings: vec![], bytes: 1, sha256: String::new(), plain_bytes: 1 };
        let cut = Cut { time: at(time), position: None };
        let base = Base { id: id.clone(), cache: carts(), timeline: timeline.id.clone(), cut, keys: 1, rdb };
        catalog.backups.insert(id.clone(), Entry::Committed(Box::new(base)));
        taken.push((id, time));
    }
    let surplus = surplus(&catalog, &timeline, None, retention, at(now));
    taken.into_iter().filter(|(id, _)| !surplus.backups.contains(id)).map(|(_, time)| time).collect()
}

#[test]
fn the_newest_of_each_hour_day_week_and_month_stays() {
    let every_half_hour = || (0..=70 * 48).map(|n| n * 30 * MINUTE);
    let (end, end_of_day) = (70 * DAY, |day: i64| (day + 1) * DAY - 30 * MINUTE);
    assert_eq!(kept(every_half_hour(), &counts(3, 0, 0, 0), end), [end - 90 * MINUTE, end - 30 * MINUTE, end]);
    assert_eq!(kept(every_half_hour(), &counts(0, 3, 0, 0), end), [end_of_day(68), end_of_day(69), end]);
    assert_eq!(kept(every_half_hour(), &counts(0, 0, 3, 0), end), [end_of_day(62), end_of_day(69), end]);
    assert_eq!(kept(every_half_hour(), &counts(0, 0, 0, 9), end), [end_of_day(29), end_of_day(60), end]);
    // Three of the days have their newest among the hours.
    assert_eq!(kept(every_half_hour(), &Retention::default(), end).len(), 48 + 30 - 3);
}

#[test]
fn days_are_those_of_the_time_zone() {
    let retention = Retention { time_zone: TimeZone::get("Asia/Kolkata").unwrap(), ..counts(0, 2, 0, 0) };
    let times = [17 * HOUR, 18 * HOUR, 19 * HOUR, 20 * HOUR];
    assert_eq!(kept(times, &retention, DAY), [18 * HOUR, 20 * HOUR]);
}

#[test]
fn time_alone_removes_nothing_and_the_last_backup_always_stays() {
    assert_eq!(kept([0, HOUR], &counts(2, 0, 0, 0), 1000 * DAY), [0, HOUR]);
    assert_eq!(kept([0, HOUR], &counts(0, 0, 0, 0), 1000 * DAY), [HOUR]);
    assert_eq!(kept([9 * DAY, 0], &counts(1, 0, 0, 0), 0), [0], "the order of taking counts, not the clock");
    let recent = Retention { recent: Duration::from_secs(150), ..counts(1, 0, 0, 0) };
    assert_eq!(kept([0, MINUTE, 2 * MINUTE], &recent, 3 * MINUTE), [MINUTE, 2 * MINUTE]);
}

/// A write and a backup at half past each of these hours.
async fn live_through(primary: &mut Primary, hours: std::ops::Range<i64>) {
    for hour in hours {
        primary.write_and_ship(hour * HOUR + 30 * MINUTE, &format!("SET hour {hour}")).await;
        primary.back_up(hour * HOUR + 30 * MINUTE).await;
    }
}

#[tokio::test]
async fn every_moment_of_the_kept_hours_stays_restorable_across_failovers() {
    let archive = Archive::new();
    let mut primary = Primary::new(&archive.repository, 1);
    for (history, hours) in [(2, 0..2), (3, 2..4), (4, 4..6)] {
        live_through(&mut primary, hours).await;
        primary = primary.promoted(history, history.into());
    }
    primary.write_and_ship(6 * HOUR, "SET last 1").await;
    let pruned = primary.prune(&counts(2, 0, 0, 0), 6 * HOUR).await;
    assert_eq!((pruned.backups.len(), pruned.segments, archive.files("bases").len()), (3, 4, 2 * 3));
    assert_eq!(spans(&archive).await, [(3 * HOUR + 30 * MINUTE, 6 * HOUR)]);
    assert_eq!(archive.commands(Wanted::Time(at(4 * HOUR))).await, primary.commands[..4]);
    assert_eq!(archive.commands(Wanted::Latest).await, primary.commands);
    check_log(&archive.repository.catalog().await.unwrap()).unwrap();
    assert_eq!(primary.prune(&counts(2, 0, 0, 0), 900 * DAY).await, Default::default());
}

#[tokio::test]
async fn the_kept_hours_become_restorable_when_shipping_catches_up_after_a_pruning() {
    let archive = Archive::new();
    let mut primary = Primary::new(&archive.repository, 1);
    live_through(&mut primary, 0..1).await;
    for hour in 1..4 {
        primary.write(hour * HOUR + 30 * MINUTE, &format!("SET hour {hour}"));
        primary.back_up(hour * HOUR + 30 * MINUTE).await;
    }
    assert_eq!(primary.prune(&counts(2, 0, 0, 0), 4 * HOUR).await.backups.len(), 1);
    primary.ship(4 * HOUR).await;
    assert_eq!(spans(&archive).await, [(HOUR + 30 * MINUTE, 4 * HOUR)]);
    assert_eq!(archive.commands(Wanted::Time(at(2 * HOUR))).await, primary.commands[..2]);
}

#[tokio::test]
async fn a_backup_after_a_flush_does_not_prune_the_way_back() {
    let archive = Archive::new();
    let mut primary = Primary::new(&archive.repository, 1);
    primary.back_up(MINUTE).await;
    primary.write_and_ship(2 * MINUTE, "SET a 1").await;
    primary.write_and_ship(3 * MINUTE, "FLUSHALL").await;
    primary.back_up(4 * MINUTE).await;
    primary.prune(&counts(1, 0, 0, 0), 5 * MINUTE).await;
    assert_eq!(archive.commands(Wanted::BeforeLastFlush).await, ["SET a 1"]);
}

#[tokio::test]
async fn two_caches_under_one_name_prune_only_their_own() {
    let archive = Archive::new();
    let mut production = Primary::new(&archive.repository, 1);
    live_through(&mut production, 0..3).await;
    let restored = Primary::restored(&archive.repository, Wanted::Latest, 2, 3 * HOUR).await;
    live_through(&mut production, 3..4).await;
    for mut other in [restored, Primary::new(&archive.repository, 3)] {
        let before = archive.files("");
        live_through(&mut other, 4..6).await;
        let mut other = other.promoted(other.lineage.current().history.0[0] + 10, 1);
        live_through(&mut other, 6..8).await;
        assert_eq!(other.prune(&counts(1, 0, 0, 0), 8 * HOUR).await.backups.len(), 2);
        assert!(before.iter().all(|path| path.exists()));
        assert_eq!(archive.commands(Wanted::Latest).await, other.commands);
    }
    let pruned = production.prune(&counts(1, 0, 0, 0), 8 * HOUR).await;
    assert_eq!(pruned.backups.iter().map(|id| &id.as_str()[..8]).collect::<Vec<_>>(), ["00000001", "00000002"]);
}

#[tokio::test]
async fn what_a_restored_cache_still_depends_on_stays() {
    let archive = Archive::new();
    let mut production = Primary::new(&archive.repository, 1);
    live_through(&mut production, 0..1).await;
    production.write_and_ship(HOUR, "SET shared 1").await;
    let mut staging = Primary::restored(&archive.repository, Wanted::Latest, 2, HOUR + 1).await;
    staging.write_and_ship(HOUR + 2, "SET own 1").await;
    live_through(&mut production, 1..5).await;
    assert_eq!(production.prune(&counts(1, 0, 0, 0), 5 * HOUR).await.backups.len(), 2);
    staging.merge(5 * HOUR).await;
    assert_eq!(archive.commands(Wanted::Latest).await, staging.commands);
}

#[tokio::test]
async fn data_without_a_record_goes_once_it_is_old_and_a_later_backup_has_one() {
    let archive = Archive::new();
    let primary = Primary::new(&archive.repository, 1);
    let long_ago = -1000 * DAY;
    primary.back_up(long_ago).await;
    fs::remove_file(&archive.files("bases")[0]).unwrap();
    let (day, ages) = (Duration::from_secs(86_400), Duration::from_secs(86_400 * 100_000));
    assert_eq!(archive.repository.clean_up(day).await.unwrap(), 0);
    primary.back_up(long_ago).await;
    assert_eq!(archive.repository.clean_up(ages).await.unwrap(), 0);
    assert_eq!(archive.repository.clean_up(day).await.unwrap(), 1);
    assert_eq!(archive.files("bases").len(), 2);
}

#[tokio::test]
async fn a_backup_on_demand_stays_without_its_log_until_it_expires_or_is_deleted() {
    let archive = Archive::new();
    let mut primary = Primary::new(&archive.repository, 1);
    let kept = |until: Option<i64>| Remarks { keep: Some(Keep { until: until.map(at) }), ..Remarks::default() };
    live_through(&mut primary, 0..1).await;
    let (lasting, content) = (primary.back_up_with(31 * MINUTE, kept(None)).await.id, primary.commands.clone());
    primary.write_and_ship(32 * MINUTE, "SET a 1").await;
    let expiring = primary.back_up_with(33 * MINUTE, kept(Some(9 * HOUR))).await.id;
    live_through(&mut primary, 1..5).await;

    assert_eq!(primary.prune(&counts(1, 0, 0, 0), 9 * HOUR - 1).await.backups.len(), 3);
    assert_eq!(spans(&archive).await, [(3 * HOUR + 30 * MINUTE, 4 * HOUR + 30 * MINUTE)]);
    check_log(&archive.repository.catalog().await.unwrap()).unwrap();
    assert_eq!(primary.prune(&counts(1, 0, 0, 0), 9 * HOUR).await.backups, [expiring]);
    assert_eq!(primary.prune(&counts(1, 0, 0, 0), 9000 * DAY).await, Default::default());
    assert_eq!(archive.commands(Wanted::Named(lasting.as_str())).await, content);

    archive.repository.delete_backup(lasting.as_str()).await.unwrap();
    assert_eq!(archive.files("bases").len(), 2 * 2);
    let latest = archive.plan(Wanted::Latest).await.base.id;
    assert!(matches!(archive.repository.delete_backup(latest.as_str()).await, Err(Error::Needed { .. })));
    assert!(matches!(archive.repository.delete_backup(lasting.as_str()).await, Err(Error::NoSuchBackup { .. })));
}

#[tokio::test]
async fn the_last_backup_before_a_flush_stays_for_the_longest_period() {
    // The flush shows by a new era although the cache was filled again, or by the keys alone.
    for by_era in [true, false] {
        let archive = Archive::new();
        let mut primary = Primary::new(&archive.repository, 1);
        let era = |id: &str, since| Remarks {
            era: by_era.then(|| Era { id: id.to_owned(), since: at(since) }),
            ..Remarks::default()
        };
        primary.write(0, "SET a 1; SET b 1; SET c 1");
        primary.back_up_with(HOUR, era("before", HOUR)).await;
        let last = primary.back_up_with(2 * HOUR, era("before", HOUR)).await.id;
        primary.commands.truncate(if by_era { 3 } else { 1 });
        for day in 0..=3 {
            let now = day * DAY + 3 * HOUR;
            primary.back_up_with(now, era("after", 3 * HOUR)).await;
            primary.prune(&counts(1, 3, 0, 0), now).await;
            let catalog = archive.repository.catalog().await.unwrap();
            assert_eq!(catalog.backups.keys().next() == Some(&last), day < 3, "on day {day}");
        }
    }
}
