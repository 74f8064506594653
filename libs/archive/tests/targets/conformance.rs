//! What every back end must do. Some servers take seconds to start, so each runs all the cases, one to a prefix.

use std::time::Duration;
use std::{fs, io};

use bytes::Bytes;
use futures::channel::oneshot;
use futures::{FutureExt, StreamExt, stream};
use perdure_archive::Target;
use perdure_archive::target::{Limits, Object, TargetError, Upload};
use perdure_harness::{Fault, Relay, S3, Sshd, TIMEOUT, TlsFront};

use crate::servers::{PART, Server, content, get, keys, put, upload};
use crate::storms::{a_slow_link_is_no_silence, small_requests_come_through_a_storm, transfers_come_through_a_storm};

#[tokio::test]
async fn a_volume_conforms() {
    conform(Server::Volume(tempfile::tempdir().unwrap())).await;
}

#[tokio::test]
async fn s3_conforms() {
    conform(Server::S3(S3::start())).await;
}

#[tokio::test]
async fn s3_behind_tls_with_a_private_ca_conforms() {
    let server = S3::start();
    let front = TlsFront::start(server.bare_address());
    conform(Server::S3OverTls(server, front)).await;
}

#[tokio::test]
async fn minio_conforms() {
    conform(Server::minio()).await;
}

#[tokio::test]
async fn gcs_conforms() {
    conform(Server::gcs()).await;
}

#[tokio::test]
async fn azure_conforms() {
    conform(Server::azure()).await;
}

#[tokio::test]
async fn sftp_as_the_clouds_offer_it_conforms() {
    conform(Server::Sftp(Sshd::start_asyncssh("ecdh-sha2-nistp256"))).await;
}

#[tokio::test]
async fn sftp_conforms() {
    conform(Server::Sftp(Sshd::start())).await;
}

const PAGE_KEYS: usize = 7;
const DAY: Duration = Duration::from_secs(86_400);
const NO_KEYS: [&str; 0] = [];

pub struct Case<'a> {
    pub server: &'a Server,
    pub prefix: String,
    pub target: &'a dyn Target,
}

async fn conform(mut server: Server) {
    macro_rules! run {
        ($($case:ident),* $(,)?) => {$({
            println!("case {}", stringify!($case));
            let prefix = format!("prod eu/{}", stringify!($case));
            let target = server.target(&prefix, None, Limits { page_keys: PAGE_KEYS, ..Limits::default() });
            $case(Case { server: &server, prefix, target: &*target }).await;
        })*};
    }
    run!(
        objects_are_stored_replaced_and_deleted,
        keys_are_taken_as_they_are,
        keys_cannot_leave_the_target,
        objects_of_several_parts_come_back_whole,
        a_source_that_breaks_leaves_nothing,
        a_listing_has_one_folder_at_any_depth,
        a_listing_goes_past_its_first_page_and_starts_anywhere,
        a_cut_connection_leaves_the_whole_object_or_none,
        an_abandoned_upload_is_hidden_and_cleaned_up,
        a_silent_server_times_out,
        many_objects_are_deleted_at_once,
        transfers_come_through_a_storm,
        small_requests_come_through_a_storm,
        a_slow_link_is_no_silence,
    );
    a_target_that_is_gone_is_an_error_and_not_empty(&mut server).await;
}

async fn objects_are_stored_replaced_and_deleted(Case { target, .. }: Case<'_>) {
    assert!(matches!(get(target, "a/b").await, Err(TargetError::Missing { .. })));
    for content in ["first", "", "second"] {
        put(target, "a/b", content).await;
        assert_eq!(get(target, "a/b").await.expect("it is there"), content.as_bytes());
        let listed = target.list("a").await.expect("the listing succeeds");
        assert_eq!(listed, [Object { key: "a/b".to_owned(), bytes: content.len() as u64 }]);
    }
    for _ in 0..2 {
        target.delete("a/b").await.expect("deleting succeeds, also what is gone");
        assert!(matches!(get(target, "a/b").await, Err(TargetError::Missing { .. })));
    }
    assert_eq!(keys(target, "a").await, NO_KEYS);
}

async fn keys_are_taken_as_they_are(Case { target, .. }: Case<'_>) {
    let key = "a/two words+é=&?#;*";
    put(target, key, "x").await;
    assert_eq!(keys(target, "a").await, [key]);
    assert_eq!(get(target, key).await.expect("it is there"), b"x");
    target.delete(key).await.expect("deleting succeeds");
    assert_eq!(keys(target, "a").await, NO_KEYS);
}

async fn keys_cannot_leave_the_target(Case { target, .. }: Case<'_>) {
    for key in ["../x", "a/../../x", "/a", "a//b", "", "a/\n"] {
        let errors = [
            target.put(key, Bytes::new().into()).await.err(),
            target.get(key).await.err(),
            target.list(key).await.err(),
            target.delete(key).await.err(),
            target.clean_up(key, DAY).await.err(),
        ];
        for error in errors.map(|error| error.expect("the key is refused")) {
            assert!(error.to_string().starts_with("cannot use the key"), "{error}");
        }
    }
}

async fn objects_of_several_parts_come_back_whole(Case { server, prefix, target }: Case<'_>) {
    for bytes in [2 * PART + 17, PART] {
        let content = content(bytes);
        target.put("a/large", upload(&content)).await.expect("the put succeeds");
        assert!(get(target, "a/large").await.expect("it is there") == content);
    }
    assert_eq!(server.leftovers(&prefix), 0);
}

async fn a_source_that_breaks_leaves_nothing(Case { server, prefix, target }: Case<'_>) {
    put(target, "a/old", "old").await;
    for (key, bytes) in [("a/new", 10), ("a/new", PART + 10), ("a/old", 10)] {
        let chunks = stream::iter([Ok(vec![7; bytes].into()), Err(io::Error::other("the source broke"))]).boxed();
        let error = target.put(key, Upload { chunks, size_hint: bytes as u64 }).await.expect_err("the put fails");
        assert!(error.to_string().contains("the source broke"), "{error}");
    }
    assert_eq!(keys(target, "a").await, ["a/old"]);
    assert_eq!(get(target, "a/old").await.expect("it is there"), b"old");
    assert_eq!(server.leftovers(&prefix), 0);
}

async fn a_listing_has_one_folder_at_any_depth(Case { target, .. }: Case<'_>) {
    for key in ["n/carts/z", "n/carts/deep/er/x", "n/carts-2/y", "m/carts/w"] {
        put(target, key, "x").await;
    }
    assert_eq!(keys(target, "n/carts").await, ["n/carts/deep/er/x", "n/carts/z"]);
    assert_eq!(keys(target, "n/car").await, NO_KEYS);
}

async fn a_listing_goes_past_its_first_page_and_starts_anywhere(Case { server, prefix, target }: Case<'_>) {
    // OpenSSH has pages of its own, of 100 names.
    let count = if matches!(server, Server::Sftp(_)) { 234 } else { 3 * PAGE_KEYS + 2 };
    let expected: Vec<_> = (0..count).map(|number| format!("many/{}/{number:05}", usize::from(number > 10))).collect();
    for key in &expected {
        match server.files(&prefix).map(|dir| dir.join(key)) {
            Some(path) => {
                fs::create_dir_all(path.parent().expect("it is in a folder")).expect("the folder can be made");
                fs::write(path, "x").expect("the object can be made");
            }
            None => put(target, key, "x").await,
        }
    }
    assert_eq!(keys(target, "many").await, expected);
    for (after, skipped) in [("a", 0), ("many/0/00003", 4), ("many/0/00003x", 4), ("many/1", 11), ("z", count)] {
        let listed = target.list_after("many", after).await.expect("the listing succeeds");
        assert_eq!(listed.into_iter().map(|object| object.key).collect::<Vec<_>>(), expected[skipped..], "{after}");
    }
}

async fn a_cut_connection_leaves_the_whole_object_or_none(Case { server, prefix, target: direct }: Case<'_>) {
    let Some(address) = server.address() else { return };
    let relay = Relay::start(address);
    let limits = Limits { retry_for: Duration::from_millis(500), ..Limits::default() };
    let target = &*server.target(&prefix, Some(relay.address()), limits);
    let content = content(PART + (1 << 20));
    put(target, "a/old", "old").await;

    relay.fail_after(PART as u64 + (512 << 10), Fault::Outage);
    target.put("a/old", upload(&content)).await.expect_err("the put fails");
    assert_eq!(relay.faults(), 1);
    assert_eq!(keys(direct, "a").await, ["a/old"]);
    assert_eq!(get(direct, "a/old").await.expect("it is there"), b"old");

    relay.mend();
    relay.fail_after(1 << 20, Fault::CutOnce);
    target.put("a/new", upload(&content)).await.expect("what was cut is sent again");
    assert_eq!(relay.faults(), 2);
    assert!(get(direct, "a/new").await.expect("it is there") == content);

    assert_eq!(server.leftovers(&prefix) > 0, server.keeps_leftovers());
    target.clean_up("a", Duration::ZERO).await.expect("the clean-up succeeds");
    assert_eq!(server.leftovers(&prefix), 0);
}

async fn an_abandoned_upload_is_hidden_and_cleaned_up(Case { server, prefix, target }: Case<'_>) {
    put(target, "a/deep/kept", "kept").await;
    put(target, "b/kept", "kept").await;
    let (reached, stalled) = oneshot::channel();
    let stall = async move {
        reached.send(()).expect("the test is waiting");
        std::future::pending().await
    };
    let chunks = stream::iter([Ok(vec![7; PART + 10].into())]).chain(stall.into_stream()).boxed();
    let mut running = target.put("a/deep/killed", Upload { chunks, size_hint: 1 });
    let at_rest = async {
        stalled.await.expect("the upload comes to its stall");
        // A bucket must have the note and then the first part. Only in s3s-fs can the note be seen.
        let pieces = if matches!(server, Server::S3(_) | Server::S3OverTls(..)) { 2 } else { 1 };
        while server.keeps_leftovers() && server.leftovers(&prefix) < pieces {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::select! {
        outcome = &mut running => panic!("the put ended: {outcome:?}"),
        rested = tokio::time::timeout(TIMEOUT, at_rest) => rested.expect("the first part arrives"),
    }
    // As when its process is killed, the upload never runs again, not even its destructors.
    std::mem::forget(running);

    let leaves_something = server.keeps_leftovers();
    assert_eq!(keys(target, "a").await, ["a/deep/kept"]);
    assert_eq!(target.clean_up("a", DAY).await.expect("the clean-up succeeds"), 0);
    assert_eq!(target.clean_up("b", Duration::ZERO).await.expect("the clean-up succeeds"), 0);
    assert_eq!(server.leftovers(&prefix) > 0, leaves_something);
    assert_eq!(target.clean_up("a", Duration::ZERO).await.expect("the clean-up succeeds"), u64::from(leaves_something));
    assert_eq!(server.leftovers(&prefix), 0);
    assert_eq!(get(target, "a/deep/kept").await.expect("it is there"), b"kept");
}

async fn a_silent_server_times_out(Case { server, prefix, .. }: Case<'_>) {
    let Some(address) = server.address() else { return };
    let relay = Relay::start(address);
    relay.fail_after(0, Fault::Silence);
    let limits = Limits { silence: Duration::from_millis(300), ..Limits::default() };
    let target = server.target(&prefix, Some(relay.address()), limits);
    let error = target.list("a").await.expect_err("the listing fails").to_string();
    assert!(error.contains("timed out"), "{error}");
}

async fn many_objects_are_deleted_at_once(Case { target, .. }: Case<'_>) {
    let mut doomed: Vec<_> = (0..20).map(|number| format!("a/{number} &+")).collect();
    for key in doomed.iter().map(String::as_str).chain(["a/kept"]) {
        put(target, key, "x").await;
    }
    doomed.insert(3, "a/never there".to_owned());
    assert_eq!(target.delete_all(&doomed).await.expect("deleting succeeds").count, 0);
    assert_eq!(keys(target, "a").await, ["a/kept"]);
}

async fn a_target_that_is_gone_is_an_error_and_not_empty(server: &mut Server) {
    let target = &*server.target("gone", None, Limits::default());
    put(target, "a/b", "x").await;
    server.take_away();
    target.put("a/c", Bytes::new().into()).await.expect_err("the put fails");
    assert!(matches!(get(target, "a/b").await, Err(TargetError::Failed { .. })));
    let error = target.list("a").await.expect_err("the listing fails").to_string();
    let cause = match server {
        Server::Volume(_) => "does not exist",
        // The front is still there, and hangs up.
        Server::S3OverTls(..) => "cannot list s3://backups/gone/a",
        _ => "Connection refused",
    };
    assert!(error.contains(cause), "{error}");
}
