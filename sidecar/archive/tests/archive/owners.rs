//! Several caches that write to one archive.

use perdure_archive::Wanted;

use crate::primary::{Archive, Primary};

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
