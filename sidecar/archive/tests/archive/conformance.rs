//! What every back end must do.

use std::{fs, io};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use perdure_archive::Target;
use perdure_archive::target::{Object, S3, S3Settings, TargetError, Upload, Volume};
use perdure_harness::{Random, S3 as S3Server};

use crate::back_end::{BackEnd, on_every_back_end, settings};

on_every_back_end!(
    objects_are_stored_replaced_and_deleted,
    an_object_of_several_parts_comes_back_whole,
    an_upload_that_breaks_off_leaves_no_object,
    a_listing_has_one_folder_at_any_depth,
    a_listing_goes_past_its_first_page,
    a_target_that_is_gone_is_an_error_and_not_empty,
    keys_cannot_leave_the_target,
);

/// More than S3's part size.
const LARGE: usize = (9 << 20) + 17;

async fn put(target: &dyn Target, key: &str, content: &'static str) {
    target.put(key, Bytes::from(content).into()).await.expect("the put succeeds");
}

async fn get(target: &dyn Target, key: &str) -> Result<Vec<u8>, TargetError> {
    Ok(target.get(key).await?.try_collect::<Vec<_>>().await?.concat())
}

async fn keys(target: &dyn Target, folder: &str) -> Vec<String> {
    target.list(folder).await.expect("the listing succeeds").into_iter().map(|object| object.key).collect()
}

async fn objects_are_stored_replaced_and_deleted(back_end: BackEnd) {
    let target = &*back_end.target;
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
    assert_eq!(keys(target, "a").await, [""; 0]);
}

async fn an_object_of_several_parts_comes_back_whole(back_end: BackEnd) {
    let content = Random::from_env().bytes(LARGE);
    let chunks = stream::iter(content.chunks(700_001)).map(|chunk| Ok(Bytes::copy_from_slice(chunk))).boxed();
    back_end.target.put("a/large", Upload { chunks, size_hint: 1 }).await.expect("the put succeeds");
    assert!(get(&*back_end.target, "a/large").await.expect("it is there") == content);
}

async fn an_upload_that_breaks_off_leaves_no_object(back_end: BackEnd) {
    let target = &*back_end.target;
    put(target, "a/old", "old").await;
    for (key, bytes) in [("a/new", 10), ("a/new", LARGE), ("a/old", 10)] {
        let chunks = stream::iter([Ok(vec![7; bytes].into()), Err(io::Error::other("the source broke"))]).boxed();
        let error = target.put(key, Upload { chunks, size_hint: bytes as u64 }).await.expect_err("the put fails");
        assert!(error.to_string().contains("the source broke"), "{error}");
    }
    assert_eq!(keys(target, "a").await, ["a/old"]);
    assert_eq!(get(target, "a/old").await.expect("it is there"), b"old");
    assert_eq!(fs::read_dir(back_end.files.join("a")).expect("the folder is there").count(), 1);
}

async fn a_listing_has_one_folder_at_any_depth(back_end: BackEnd) {
    for key in ["n/carts/z", "n/carts/deep/er/x", "n/carts-2/y", "m/carts/w"] {
        put(&*back_end.target, key, "x").await;
    }
    assert_eq!(keys(&*back_end.target, "n/carts").await, ["n/carts/deep/er/x", "n/carts/z"]);
    assert_eq!(keys(&*back_end.target, "n/car").await, [""; 0]);
}

async fn a_listing_goes_past_its_first_page(back_end: BackEnd) {
    let expected: Vec<_> = (0..2_345).map(|number| format!("many/{number:05}")).collect();
    fs::create_dir_all(back_end.files.join("many")).expect("the folder can be made");
    for key in &expected {
        fs::write(back_end.files.join(key), "x").expect("the object can be made");
    }
    assert!(keys(&*back_end.target, "many").await == expected);
}

async fn a_target_that_is_gone_is_an_error_and_not_empty(mut back_end: BackEnd) {
    put(&*back_end.target, "a/b", "x").await;
    back_end.take_away();
    let error = back_end.target.list("a").await.expect_err("the listing fails").to_string();
    assert!(error.contains("does not exist") || error.contains("Connection refused"), "{error}");
    back_end.target.put("a/c", Bytes::new().into()).await.expect_err("the put fails");
}

async fn keys_cannot_leave_the_target(back_end: BackEnd) {
    for key in ["../x", "a/../../x", "/a", "a//b", "", "a/\n"] {
        let error = back_end.target.put(key, Bytes::new().into()).await.expect_err("the key is refused");
        assert!(error.to_string().starts_with("cannot use the key"), "{error}");
    }
}

#[tokio::test]
async fn wrong_s3_settings_are_errors_that_name_the_cause_and_no_secret() {
    let server = S3Server::start();
    server.create_bucket("backups");
    let good = || settings(&server);
    for (settings, cause) in [
        (S3Settings { bucket: "other".to_owned(), ..good() }, "NoSuchBucket"),
        (S3Settings { secret_access_key: "not-the-secret".to_owned(), ..good() }, "SignatureDoesNotMatch"),
        (S3Settings { access_key_id: "two\nlines".to_owned(), ..good() }, "must be ASCII"),
        (S3Settings { endpoint: Some("http://127.0.0.1:99999".to_owned()), ..good() }, "do not make a URL"),
    ] {
        let secret = settings.secret_access_key.clone();
        let error = async { S3::new(settings)?.list("a").await }.await.unwrap_err().to_string();
        assert!(error.contains(cause) && !error.contains(&secret), "{error}");
    }
}

#[tokio::test]
async fn a_volume_does_not_take_what_it_cannot_read_for_nothing() {
    let dir = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(dir.path().join("unmounted"), dir.path().join("link")).unwrap();
    fs::write(dir.path().join("file"), "").unwrap();
    for (folder, cause) in [("link/bases", "broken link"), ("file/bases", "Not a directory")] {
        let error = Volume::new(dir.path()).list(folder).await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
