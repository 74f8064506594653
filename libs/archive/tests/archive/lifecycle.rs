//! Objects that cannot be read just now: a lifecycle rule has archived them, or the download fails.

use std::sync::{Arc, Mutex};

use perdure_archive::target::Limits;
use perdure_archive::{Anchor, Cut, Entry, Position, Remarks, Repository, Retention, Snapshot, Wanted};
use perdure_formats::aof::LogOffset;
use perdure_harness::{Front, Message, S3};

use crate::primary::{DAY, Primary, at, carts, commands};
use crate::servers::Server;

/// As a rule that goes by age, it archives all that there is at one moment.
async fn only_what_needs_an_archived_object_fails(server: Server, refusal: Message, advice: &str) {
    let (address, cold) = (server.address().expect("an address"), Arc::new(Mutex::new(Vec::<String>::new())));
    let shared = cold.clone();
    let front = Front::start(move |request| {
        let mut cold = shared.lock().expect("no thread panics");
        cold.retain(|key| request.method() != "PUT" || !request.path().ends_with(key));
        let is_cold = request.method() == "GET" && cold.iter().any(|key| request.path().ends_with(key));
        drop(cold);
        if is_cold { refusal.clone() } else { request.send(address) }
    });
    let target: Arc<_> = server.target("", Some(front.address()), Limits::default()).into();
    let repository = Repository::new(Arc::clone(&target), carts());
    let set_cold = |keys: Vec<String>| *cold.lock().expect("no thread panics") = keys;
    let refused = async |wanted| commands(&repository, wanted).await.expect_err("the restore fails").to_string();

    let mut primary = Primary::new(&repository, 1);
    let oldest = primary.back_up(0).await;
    primary.write_and_ship(1, "SET a 1").await;
    primary.ship(DAY).await;
    let old = crate::servers::keys(&*target, "shop").await;
    primary.back_up(DAY).await;
    set_cold(old);

    assert_eq!(commands(&repository, Wanted::Latest).await.expect("it needs nothing old"), ["SET a 1"]);
    for wanted in [Wanted::Named(oldest.id.as_str()), Wanted::Time(at(1))] {
        let error = refused(wanted).await;
        assert!(
            error.contains(&format!("{}.json is in an archive class", oldest.id)) && error.contains(advice),
            "{error}"
        );
    }
    let mut primary = primary.restarted(2);
    assert_eq!(primary.resume(LogOffset(0)).await.offset, Some(primary.end));
    primary.write_and_ship(DAY + 1, "SET b 2").await;
    primary.merge(2 * DAY).await;
    primary.prune(&Retention::default(), DAY + 2).await;
    assert_eq!(commands(&repository, Wanted::Latest).await.expect("shipping has gone on"), primary.commands);

    // Amazon's rules leave small objects, such as records, where they are.
    set_cold(vec![oldest.rdb.object.clone()]);
    let error = refused(Wanted::Time(at(1))).await;
    assert!(error.contains(&oldest.rdb.object) && error.contains(advice), "{error}");
    set_cold(Vec::new());
    assert_eq!(commands(&repository, Wanted::Time(at(1))).await.expect("it is thawed"), ["SET a 1"]);
}

#[tokio::test]
async fn on_s3_only_what_needs_an_archived_object_fails() {
    let refusal =
        Message::error(403, "InvalidObjectState", "The operation is not valid for the object's storage class");
    only_what_needs_an_archived_object_fails(Server::minio(), refusal, "aws s3api restore-object").await;
}

#[tokio::test]
async fn on_azure_only_what_needs_an_archived_object_fails() {
    let refusal = Message::error(409, "BlobArchived", "This operation is not permitted on an archived blob.");
    only_what_needs_an_archived_object_fails(Server::azure(), refusal, "az storage blob set-tier").await;
}

#[tokio::test]
async fn an_upload_that_cannot_be_read_back_does_not_count_and_is_not_deleted() {
    let server = Server::S3(S3::start());
    let address = server.address().unwrap();
    let front = Front::start(move |request| match request.method() {
        "GET" if request.path().ends_with(".zst") => Message::hang_up(),
        _ => request.send(address).without("x-amz-checksum-sha256").with("etag", "\"opaque\""),
    });
    let repository = Repository::new(server.target("", Some(front.address()), Limits::default()).into(), carts());
    let Primary { timeline, lineage, .. } = Primary::new(&repository, 1);
    let position = Some(Position { history: lineage.current().history.to_string(), offset: 0 });
    let snapshot =
        Snapshot { file: tempfile::tempfile().unwrap().into(), bytes: 0, keys: 0, cut: Cut { time: at(0), position } };
    let added =
        repository.add_base_with(&timeline, snapshot, Some(Anchor { lineage, db: None }), Remarks::default(), drop);
    assert!(added.await.unwrap_err().to_string().starts_with("cannot read"));
    assert_eq!(repository.catalog().await.unwrap().backups.into_values().collect::<Vec<_>>(), [Entry::Uncommitted]);
}
