//! What shipping and backups cost in requests, also where nothing can be deleted.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use async_trait::async_trait;
use perdure_archive::target::{Download, Limits, Object, Receipt, TargetError, Upload};
use perdure_archive::{Error, Repository, Retention, Segment, Target, Wanted};
use perdure_formats::aof::{HistoryId, LogOffset};
use perdure_harness::{Front, Message};

use crate::primary::{DAY, HOUR, MINUTE, Primary, SECOND, at, carts, commands};
use crate::servers::Server;
use crate::shipping::noise;

/// A primary with a backup and a lineage record, whose requests are counted.
struct Metered {
    primary: Primary,
    front: Front,
    refuses_deletions: Arc<AtomicBool>,
    _server: Server,
}

impl Metered {
    async fn new(server: Server, refuses: bool) -> Self {
        let (address, refuses_deletions) = (server.address().expect("an address"), Arc::new(AtomicBool::new(refuses)));
        let refuses = refuses_deletions.clone();
        let front = Front::start(move |request| match request.is_deletion() && refuses.load(SeqCst) {
            true => Message::error(403, "AccessDenied", "The object is under a retention policy."),
            false => request.send(address),
        });
        let repository = Repository::new(server.target("", Some(front.address()), Limits::default()).into(), carts());
        let mut primary = Primary::new(&repository, 1);
        primary.back_up(0).await;
        primary.ship(0).await;
        Self { primary, front, refuses_deletions, _server: server }
    }

    /// The requests since the last call, by kind.
    fn requests(&self) -> BTreeMap<&'static str, usize> {
        let mut counts = BTreeMap::new();
        for request in self.front.take_requests() {
            let kind = match request.method() {
                _ if request.is_listing() => "list",
                _ if request.is_deletion() => "delete",
                "GET" | "HEAD" => "get",
                _ => "put",
            };
            *counts.entry(kind).or_default() += 1;
        }
        counts
    }

    /// A write each second, and the merge at the end.
    async fn busy_minute(&mut self, minute: i64) -> Result<(), Error> {
        for second in 0..60 {
            self.primary.write_and_ship(minute * MINUTE + second * SECOND + 1, &format!("SET k {second}")).await;
        }
        self.merge((minute + 1) * MINUTE).await
    }

    /// Two markers, and the merge at the end.
    async fn idle_minute(&mut self, start: i64) -> Result<(), Error> {
        self.primary.ship(start + 20 * SECOND).await;
        self.primary.ship(start + 50 * SECOND).await;
        self.merge(start + MINUTE).await
    }

    async fn merge(&self, now: i64) -> Result<(), Error> {
        self.primary.shipper.merge(&self.primary.repository, at(now)).await.map(drop)
    }

    async fn segments(&self) -> usize {
        self.primary.repository.catalog().await.expect("the target answers").log.values().flatten().count()
    }

    async fn assert_restorable(&self) {
        assert_eq!(commands(&self.primary.repository, Wanted::Latest).await.expect("a restore"), self.primary.commands);
    }
}

async fn shipping_and_backups_download_no_data(server: Server, deletions: usize) {
    let mut cache = Metered::new(server, false).await;
    cache.busy_minute(0).await.expect("the merge succeeds");
    cache.requests();
    cache.busy_minute(1).await.expect("the merge succeeds");
    assert_eq!(cache.requests(), [("delete", deletions), ("list", 3), ("put", 61)].into());
    cache.assert_restorable().await;

    cache.primary.write(2 * MINUTE, &format!("SET large {}", noise(12 << 20)));
    cache.requests();
    assert!(cache.primary.back_up(2 * MINUTE).await.rdb.bytes > 5 << 20);
    let downloads: Vec<_> =
        cache.front.take_requests().into_iter().filter(|it| it.method() == "GET" && !it.is_listing()).collect();
    assert!(downloads.iter().all(|request| request.path().ends_with(".json")), "{downloads:#?}");
    cache.assert_restorable().await;
}

#[tokio::test]
async fn on_s3_shipping_and_backups_download_no_data() {
    shipping_and_backups_download_no_data(Server::minio(), 1).await;
}

#[tokio::test]
async fn on_gcs_shipping_and_backups_download_no_data() {
    shipping_and_backups_download_no_data(Server::gcs(), 60).await;
}

#[tokio::test]
async fn on_azure_shipping_and_backups_download_no_data() {
    shipping_and_backups_download_no_data(Server::azure(), 1).await;
}

#[tokio::test]
async fn where_nothing_can_be_deleted_shipping_and_merging_go_on_at_their_usual_cost() {
    let mut cache = Metered::new(Server::minio(), true).await;
    for minute in 0..4 {
        cache.requests();
        let error = cache.busy_minute(minute).await.expect_err("it reports what stays").to_string();
        let count = format!("{} in all", 1 + 60 * minute);
        assert!(error.contains(&count) && error.contains("cannot delete s3://backups/shop/carts/log/"), "{error}");
        assert!(error.contains("retention policy"), "{error}");
        let requests = cache.requests();
        if minute > 0 {
            assert!(requests["put"] == 61 && requests["delete"] <= 18 && !requests.contains_key("get"), "{requests:?}");
        }
    }
    assert_eq!(cache.primary.repository.plan(Wanted::Latest).await.unwrap().unwrap().segments().count(), 4);

    for minute in 0..6 {
        cache.requests();
        assert!(matches!(cache.idle_minute(HOUR + minute * MINUTE).await, Err(Error::NotRemoved { .. })));
        if minute > 2 {
            assert_eq!(cache.requests(), [("delete", 2), ("list", 2), ("put", 2)].into());
        }
    }
    assert_eq!(cache.primary.repository.plan(Wanted::Latest).await.unwrap().unwrap().segments().count(), 1);

    // The next primary does not download the old merges to see whether it could remove their parts.
    cache.primary = cache.primary.restarted(2);
    let resume = cache.primary.resume(LogOffset(0)).await;
    assert_eq!(resume.offset, Some(cache.primary.end));
    cache.primary.write_and_ship(2 * HOUR, "SET after restart").await;
    cache.front.take_requests();
    cache.merge(2 * HOUR).await.unwrap_err();
    assert!(!cache.front.take_requests().iter().any(|it| it.method() == "GET" && it.path().contains(".aof")));
    cache.assert_restorable().await;

    cache.refuses_deletions.store(false, SeqCst);
    cache.merge(2 * HOUR + 15 * MINUTE).await.unwrap();
    assert_eq!(cache.segments().await, 3, "the first hour, the last marker after it, and the last write");
    cache.assert_restorable().await;
}

#[tokio::test]
async fn pruning_says_what_stays_and_leaves_it_restorable() {
    let mut cache = Metered::new(Server::gcs(), true).await;
    for day in 1..=20 {
        cache.primary.write_and_ship(day * DAY - 1, &format!("SET day {day}")).await;
        cache.primary.back_up(day * DAY).await;
    }
    let retention = Retention { hourly: 0, daily: 1, ..Retention::default() };
    cache.requests();
    let pruned = cache.primary.prune(&retention, 20 * DAY).await;
    assert!(pruned.backups.is_empty() && pruned.spared.count >= 19, "{pruned:?}");
    assert!(pruned.spared.cause.unwrap().to_string().contains("bases/00000001-"));
    assert_eq!(cache.requests()["delete"], 16, "it does not try them all");
    assert_eq!(commands(&cache.primary.repository, Wanted::Time(at(DAY - 1))).await.unwrap(), ["SET day 1"]);

    cache.refuses_deletions.store(false, SeqCst);
    let pruned = cache.primary.prune(&retention, 20 * DAY).await;
    assert!(pruned.backups.len() >= 19 && pruned.segments >= 18 && pruned.spared.count == 0, "{pruned:?}");
    cache.assert_restorable().await;
}

/// Lists so many hours of log as a target that has never deleted anything would: each second, minute and hour.
struct Hoard(u64);

#[async_trait]
impl Target for Hoard {
    fn locate(&self, key: &str) -> String {
        key.to_owned()
    }

    async fn put(&self, _: &str, _: Upload<'_>) -> Result<Receipt, TargetError> {
        unreachable!("it is only listed")
    }

    async fn get(&self, _: &str) -> Result<Download, TargetError> {
        unreachable!("it is only listed")
    }

    async fn list(&self, folder: &str) -> Result<Vec<Object>, TargetError> {
        let history = HistoryId([1; 20]);
        let spans = (0..self.0 * 3600).flat_map(|start| [1, 60, 3600].map(|length| (start, length)));
        let object = |(start, length): (u64, u64)| {
            let (end, through) = (LogOffset(start + length), at((start + length) as i64 * SECOND - 1));
            let first = Segment::idle(history, LogOffset(start), at(start as i64 * SECOND));
            Object {
                key: format!("{folder}/{history}/{}", Segment { end, through, sha256: "0".into(), ..first }.name()),
                bytes: 9,
            }
        };
        Ok(spans.filter(|(start, length)| folder.ends_with("/log") && start % length == 0).map(object).collect())
    }

    async fn delete(&self, _: &str) -> Result<(), TargetError> {
        unreachable!("it is only listed")
    }
}

#[tokio::test]
async fn segments_that_cannot_be_deleted_do_not_fill_the_memory() {
    let catalog = Repository::new(Arc::new(Hoard(12)), carts()).catalog().await.unwrap();
    assert_eq!(catalog.log_objects, 43_932);
    let log: Vec<_> = catalog.log.into_values().flatten().collect();
    assert!(log.len() < 5_000, "{}", log.len());
    assert_eq!(log.iter().filter(|segment| segment.end.0 - segment.start.0 == 3600).count(), 12);
}
