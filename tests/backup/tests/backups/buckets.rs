//! Buckets as their owners set them up, from the manifest to the status.

use std::sync::{Arc, Mutex};

use perdure_backup_tests::{Cache, assert_says, secret};
use perdure_harness::{Front, Message, Minio, S3, wait_for};
use serde_json::json;

use crate::setting::{CONTINUOUS, offsite, targets};

#[test]
fn a_locked_and_encrypted_bucket_in_another_region_works_and_is_said_to_be_versioned() {
    let minio = Minio::start();
    minio.create_locked_bucket("backups");
    let demands = format!(", kmsKeyId: {}, storageClass: REDUCED_REDUNDANCY", Minio::KMS_KEY);
    let cache = Cache::new(&targets(&[&[&offsite(&minio.endpoint(), &demands), CONTINUOUS]])).started();
    let content = cache.fill();
    cache.wait_until_archived();
    cache.restored("").content().assert_same_as(&content, "from the locked bucket");

    let target = cache.target();
    assert!(target.versioned && target.error.is_none() && target.upkeep_error.is_none(), "{target:?}");
    assert_says(&cache.succeeds("status --dir data"), "Target offsite: the bucket is versioned");
    let backup = format!("/backups/prod/default/carts/bases/{}.rdb.zst", target.last_backup.unwrap().id);
    let stored = minio.call(Message::request("HEAD", &backup));
    assert_eq!(stored.header("x-amz-server-side-encryption"), Some("aws:kms"));
    assert_eq!(stored.header("x-amz-storage-class"), Some("REDUCED_REDUNDANCY"));
}

#[test]
fn with_a_key_that_cannot_delete_shipping_goes_on_and_upkeep_says_what_stays() {
    let minio = Minio::start();
    minio.create_bucket("backups");
    let [id, key, token] = minio.keys_with(&json!({"Version": "2012-10-17", "Statement": [{
        "Effect": "Allow",
        "Action": ["s3:ListBucket", "s3:GetObject", "s3:PutObject", "s3:AbortMultipartUpload"],
        "Resource": ["arn:aws:s3:::backups", "arn:aws:s3:::backups/*"],
    }]}));
    let keys =
        secret("adding", &[("AWS_ACCESS_KEY_ID", &id), ("AWS_SECRET_ACCESS_KEY", &key), ("AWS_SESSION_TOKEN", &token)]);
    let front = Front::watching(minio.address());
    let place = offsite(&format!("http://{}", front.address()), "").replace("Secret: s3", "Secret: adding");
    let mut cache = Cache::new(&targets(&[&[&place, CONTINUOUS, "retention: {hourly: 1}"]])).with(&keys).started();
    let mut markers = 0;
    wait_for("several markers have been refused", || {
        markers += front.take_requests().iter().filter(|it| it.is_deletion() && it.path().ends_with(".idle")).count();
        (markers >= 5).then_some(())
    });
    for _ in 0..3 {
        cache.fill();
        cache.back_up_unkept();
    }
    let said = wait_for("upkeep reports", || cache.target().upkeep_error.filter(|it| it.starts_with("pruning")));
    assert_says(&said, "the target refuses to delete what is no longer needed");
    assert_says(&said, "cannot delete s3://backups/prod/default/carts/bases/");

    let content = cache.fill();
    cache.wait_until_archived();
    cache.restored("").content().assert_same_as(&content, "with nothing deleted");
    let log = cache.process().log();
    assert!(log.matches("shipping the log from").count() == 1 && !log.contains("cannot ship"), "{log}");
}

#[test]
fn a_drill_passes_over_archived_backups_and_says_so() {
    let (s3, cold) = (S3::start(), Arc::new(Mutex::new(Vec::<&str>::new())));
    s3.create_bucket("backups");
    let (address, shared) = (s3.address(), cold.clone());
    let front = Front::start(move |request| {
        let (path, suffixes) = (request.path(), shared.lock().unwrap().clone());
        match request.method() == "GET"
            && path.contains("/bases/00000001-")
            && suffixes.iter().any(|it| path.ends_with(it))
        {
            true => {
                Message::error(403, "InvalidObjectState", "The operation is not valid for the object's storage class")
            }
            false => request.send(address),
        }
    });
    let cache = Cache::new(&targets(&[&[&offsite(&format!("http://{}", front.address()), ""), CONTINUOUS]])).started();
    cache.wait_until_archived();
    cache.fill();
    cache.wait_until_archived();
    cache.back_up();
    for suffix in [".zst", ".json"] {
        cold.lock().unwrap().push(suffix);
        assert_says(&cache.succeeds("verify cache.yaml"), "Passed over 1 in an archive class");
    }
    assert_says(&cache.succeeds("backups cache.yaml"), "thaw it with `aws s3api restore-object`");
}
