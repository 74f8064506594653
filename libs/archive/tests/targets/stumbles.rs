//! A bucket's service that fails for a while, in each way that its documents name.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use futures::TryStreamExt;
use perdure_archive::target::{Limits, Receipt};
use perdure_harness::{Front, Message};

use crate::servers::{PART, Server, content, get, put, upload};

macro_rules! on_every_cloud {
    ($($name:ident: $server:expr),*) => {$(
        #[tokio::test]
        async fn $name() {
            let server = $server;
            a_part_is_sent_again_until_the_throttling_ends(&server).await;
            a_download_goes_on_for_as_long_as_it_makes_progress(&server).await;
            a_download_never_joins_two_objects(&server).await;
            bytes_that_are_garbled_on_the_way_are_not_stored(&server).await;
            an_upload_ends_though_its_last_request_stumbles(&server).await;
        }
    )*};
}

on_every_cloud!(s3_stumbles: Server::minio(), gcs_stumbles: Server::gcs(), azure_stumbles: Server::azure());

/// `answer` is also given a way to ask the server.
fn front(
    server: &Server,
    answer: impl Fn(Message, &dyn Fn(Message) -> Message) -> Message + Send + Sync + 'static,
) -> Front {
    let address = server.address().expect("it is on the network");
    Front::start(move |request| answer(request, &|request| request.send(address)))
}

fn is_completion(request: &Message) -> bool {
    (request.method() == "POST" && request.query("uploadId").is_some())
        || request.query("comp").as_deref() == Some("blocklist")
}

async fn a_part_is_sent_again_until_the_throttling_ends(server: &Server) {
    let (content, began) = (content(PART + 17), OnceLock::new());
    let front = front(server, move |request, pass| match request.body.len() {
        17 if began.get_or_init(Instant::now).elapsed() < Duration::from_secs(2) => {
            Message::error(503, "SlowDown", "Please reduce your request rate.")
        }
        _ => pass(request),
    });
    let target = server.target("throttled", Some(front.address()), Limits::default());
    assert_eq!(target.put("a/b", upload(&content)).await.expect("the put succeeds"), Receipt::Verified);
    let requests = front.take_requests();
    let count =
        |bytes: usize| requests.iter().filter(|it| it.header("content-length") == Some(&bytes.to_string())).count();
    assert!(count(PART) == 1 && (2..10).contains(&count(17)), "{requests:#?}");
    assert!(get(&*target, "a/b").await.expect("it is there") == content);
}

async fn a_download_goes_on_for_as_long_as_it_makes_progress(server: &Server) {
    let (content, limits) = (content(2_000_000), Limits { retry_for: Duration::from_millis(500), ..Limits::default() });
    server.target("cut", None, limits).put("a/b", upload(&content)).await.expect("the put succeeds");
    // The 19 pauses alone are longer than it retries for.
    let cutting = front(server, |request, pass| Message { cut_after: Some(100_000), ..pass(request) });
    assert!(get(&*server.target("cut", Some(cutting.address()), limits), "a/b").await.expect("it goes on") == content);
    assert!(cutting.take_requests().len() >= 20);

    let stuck = front(server, |request, pass| Message {
        cut_after: Some(if request.header("range").is_some() { 0 } else { 100_000 }),
        ..pass(request)
    });
    let error = get(&*server.target("cut", Some(stuck.address()), limits), "a/b").await.expect_err("it gives up");
    assert!(error.to_string().starts_with("cannot read"), "{error}");
}

async fn a_download_never_joins_two_objects(server: &Server) {
    let cutting = front(server, |request, pass| Message { cut_after: Some(5), ..pass(request) });
    let direct = server.target("replaced", None, Limits::default());
    put(&*direct, "a/b", "the first").await;
    let download = server.target("replaced", Some(cutting.address()), Limits::default()).get("a/b").await;
    put(&*direct, "a/b", "the other").await;
    let error = download.expect("it is there").try_collect::<Vec<_>>().await.expect_err("it fails").to_string();
    assert!(error.contains("the object was replaced"), "{error}");
}

async fn bytes_that_are_garbled_on_the_way_are_not_stored(server: &Server) {
    for content in [content(1000), content(PART + 1000)] {
        let has_struck = AtomicBool::new(false);
        let front = front(server, move |mut request, pass| {
            let strikes = request.body.len() == 1000 && !has_struck.swap(true, SeqCst);
            request.body.iter_mut().take(usize::from(strikes)).for_each(|byte| *byte ^= 1);
            let reply = pass(request);
            // Azurite has a code of its own for that.
            if reply.text().contains("contentMD5 doesn't match") {
                Message::error(400, "Md5Mismatch", "")
            } else {
                reply
            }
        });
        let target = server.target("garbled", Some(front.address()), Limits::default());
        assert_eq!(target.put("a/b", upload(&content)).await.expect("the put succeeds"), Receipt::Verified);
        assert!(get(&*target, "a/b").await.expect("it is there") == content);
    }
}

async fn an_upload_ends_though_its_last_request_stumbles(server: &Server) {
    let (content, tries) = (content(PART + 17), AtomicUsize::new(0));
    let front = front(server, move |request, pass| match is_completion(&request).then(|| tries.fetch_add(1, SeqCst)) {
        Some(0) => Message::error(200, "InternalError", "We encountered an internal error. Please try again."),
        Some(1) => {
            pass(request);
            Message::hang_up()
        }
        _ => pass(request),
    });
    let target = server.target("completed", Some(front.address()), Limits::default());
    target.put("a/b", upload(&content)).await.expect("the put succeeds");
    assert_eq!(front.take_requests().iter().filter(|request| is_completion(request)).count(), 3);
    assert!(get(&*target, "a/b").await.expect("it is there") == content);
}

#[tokio::test]
async fn a_long_upload_keeps_its_note_younger_than_an_abandoned_one() {
    let server = Server::gcs();
    let front = front(&server, |request, pass| pass(request));
    for (retry_for, notes) in [(Limits::default().retry_for, 1), (Duration::ZERO, 2)] {
        let target = server.target("", Some(front.address()), Limits { retry_for, ..Limits::default() });
        target.put("a/b", upload(&content(PART + 17))).await.unwrap();
        let requests = front.take_requests();
        assert_eq!(requests.iter().filter(|it| it.method() == "PUT" && it.path().contains("/.upload-")).count(), notes);
    }
}
