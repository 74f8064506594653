//! Several caches that write to one archive.

use perdure_archive::{Retention, Wanted};

use crate::primary::{Archive, HOUR, Primary, at};

async fn first(archive: &Archive) -> Primary {
    let mut first = Primary::new(&archive.repository, 1).owned_by("first");
    first.back_up(0).await;
    first.write_and_ship(100, "SET a 1").await;
    first
}

async fn second(archive: &Archive, wanted: Wanted<'_>) -> Primary {
    let second = Primary::restored(&archive.repository, wanted, 2, 200).await.owned_by("second");
    archive.repository.announce(&second.timeline).await.expect("the target answers");
    second
}

#[tokio::test]
async fn each_cache_recovers_only_its_own_data() {
    let archive = Archive::new();
    let mut first = first(&archive).await;
    let mut second = second(&archive, Wanted::Latest).await;
    first.write_and_ship(300, "SET first 1").await;
    assert_eq!(archive.commands(Wanted::LatestOf("second")).await, ["SET a 1"], "what it began from");

    second.write_and_ship(400, "SET second 1").await;
    second.back_up(500).await;
    let mut first = first.promoted(3, 1).owned_by("first");
    for time in [600, 700] {
        first.write_and_ship(time, "INCR first").await;
        assert_eq!(archive.commands(Wanted::LatestOf("first")).await, first.commands);
        assert_eq!(archive.commands(Wanted::LatestOf("second")).await, second.commands);
        second.back_up(time + 1).await;
    }
    assert_eq!(archive.commands(Wanted::LatestOf("third")).await, second.commands, "a newcomer gets the latest");
}

#[tokio::test]
async fn a_cache_that_began_from_nothing_and_added_nothing_gets_no_data_of_another() {
    let archive = Archive::new();
    first(&archive).await;
    archive.repository.announce(&Primary::new(&archive.repository, 2).owned_by("empty").timeline).await.unwrap();
    assert_eq!(archive.repository.plan(Wanted::LatestOf("empty")).await.unwrap(), None);
}

#[tokio::test]
async fn what_a_cache_added_before_it_had_an_owner_is_its_own() {
    let archive = Archive::new();
    let mut old = Primary::new(&archive.repository, 1);
    old.back_up(0).await;
    let mut replaced = old.promoted(2, 1);
    replaced.write_and_ship(100, "SET a 1").await;
    old = old.owned_by("first");
    archive.repository.announce(&old.timeline).await.unwrap();
    assert_eq!(archive.repository.catalog().await.unwrap().timelines[&old.timeline.id].owner(), Some("first"));
    assert_eq!(archive.commands(Wanted::LatestOf("first")).await, replaced.commands);
}

#[tokio::test]
async fn a_cache_without_a_write_of_its_own_never_takes_over_the_latest() {
    let archive = Archive::new();
    let mut first = first(&archive).await;
    let mut second = second(&archive, Wanted::Latest).await;
    first.write_and_ship(300, "SET first 1").await;

    second.back_up(400).await;
    second.ship(410).await;
    assert_eq!(archive.commands(Wanted::Latest).await, first.commands, "after its backup and its lineage record");
    // An election and the expiry of keys are logged, with no client.
    let mut second = second.promoted(3, 1).owned_by("second");
    second.write_and_ship(500, "PING; SELECT 0; DEL a").await;
    second.merge(510).await;
    assert_eq!(archive.commands(Wanted::Latest).await, first.commands, "after a failover and an expiry");
    assert_eq!(archive.commands(Wanted::LatestOf("second")).await, second.commands);

    second.write_and_ship(600, "SET second 1").await;
    assert_eq!(archive.commands(Wanted::Latest).await, second.commands, "after a write");
}

#[tokio::test]
async fn without_a_shipped_log_its_backups_do_not_take_over_either() {
    let archive = Archive::new();
    let mut first = Primary::new(&archive.repository, 1);
    first.write(50, "SET a 1");
    first.back_up(100).await;
    let second = second(&archive, Wanted::Latest).await;
    let only = second.back_up(250).await;
    assert_eq!(archive.plan(Wanted::Latest).await.base, only, "it stands in for a cache that has not gone on");

    let mut first = first.restarted(3);
    first.write(300, "SET first 1");
    first.back_up(400).await;
    second.back_up(500).await;
    assert_eq!(archive.commands(Wanted::Latest).await, first.commands);
}

#[tokio::test]
async fn an_election_in_a_cache_that_began_from_nothing_is_no_write() {
    let archive = Archive::new();
    let first = first(&archive).await;
    let mut empty = Primary::new(&archive.repository, 2);
    empty.back_up(200).await;
    empty.promoted(3, 1).write_and_ship(300, "PING").await;
    empty.ship(300).await;
    assert_eq!(archive.commands(Wanted::Latest).await, first.commands);
}

#[tokio::test]
async fn a_restore_to_an_earlier_time_is_the_latest_without_any_write() {
    let archive = Archive::new();
    first(&archive).await.write_and_ship(150, "SET mistake 1").await;
    let mut second = second(&archive, Wanted::Time(at(120))).await;
    second.back_up(300).await;
    second.ship(300).await;
    assert_eq!(archive.commands(Wanted::Latest).await, ["SET a 1"]);
}

#[tokio::test]
async fn a_cache_counts_only_backups_of_its_own_data_as_its_newest() {
    let archive = Archive::new();
    let first = first(&archive).await;
    let second = second(&archive, Wanted::Latest).await;
    let restored = archive.plan(Wanted::Latest).await.base;
    let newest =
        async |pod: &Primary, has_peers| archive.repository.holdings(&pod.timeline, has_peers).await.unwrap().newest;
    let of_first = first.back_up(300).await;
    assert_eq!(newest(&second, false).await, Some(restored));
    assert_eq!(newest(&Primary::new(&archive.repository, 3).owned_by("third"), true).await, None);
    second.back_up(400).await;
    assert_eq!(newest(&first.promoted(4, 1).owned_by("first"), true).await, Some(of_first));
}

#[tokio::test]
async fn what_a_cache_without_a_backup_began_from_stays_for_the_kept_periods() {
    let archive = Archive::new();
    let mut first = Primary::new(&archive.repository, 1).owned_by("first");
    first.write(50, "SET a 1");
    first.back_up(100).await;
    second(&archive, Wanted::Latest).await;
    first.write(300, "SET first 1");
    first.back_up(400).await;
    let retention = Retention { hourly: 1, daily: 0, ..Retention::default() };
    first.prune(&retention, 500).await;
    assert_eq!(archive.commands(Wanted::LatestOf("second")).await, ["SET a 1"]);
    first.back_up(HOUR).await;
    assert_eq!(first.prune(&retention, HOUR).await.backups.len(), 2);
}
