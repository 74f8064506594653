//! An answer that is not a whole listing is an error, and never an empty or a short archive.

use perdure_archive::Target;
use perdure_archive::target::Bucket;

use crate::mock::Mock;
use crate::servers::{azure_settings, gcs_settings, keys, s3_settings};

fn s3(body: &str) -> Box<dyn Target> {
    Box::new(Bucket::s3(s3_settings(format!("http://{}", Mock::start(200, body).address))).expect("valid settings"))
}

fn gcs(body: &str) -> Box<dyn Target> {
    Box::new(Bucket::gcs(gcs_settings(Mock::start(200, body).address)).expect("valid settings"))
}

fn azure(body: &str) -> Box<dyn Target> {
    Box::new(Bucket::azure(azure_settings(Mock::start(200, body).address)).expect("valid settings"))
}

async fn refusal(target: Box<dyn Target>) -> String {
    target.list("a").await.expect_err("it is refused").to_string()
}

#[tokio::test]
async fn a_page_that_is_no_listing_is_an_error() {
    for open in [s3, gcs, azure] {
        for body in [
            "<html><head><title>Sign in</title></head><body><p>Welcome</p></body></html>",
            "<!DOCTYPE html>\n<html><body><br></body></html>",
            "<Error><Code>InternalError</Code></Error>",
            "<ListAllMyBucketsResult><Buckets/></ListAllMyBucketsResult>",
            r#"{"status": "ok"}"#,
            "{}",
            "[]",
            "",
        ] {
            let outcome = open(body).list("a").await;
            assert!(outcome.as_ref().is_err_and(|error| error.to_string().contains("listing")), "{body}: {outcome:?}");
        }
    }
}

#[tokio::test]
async fn a_listing_that_breaks_off_is_an_error() {
    let object = "<Contents><Key>a/1</Key><Size>1</Size><LastModified>2026-12-21T09:30:00Z</LastModified></Contents>";
    let listing = |rest: &str| format!("<?xml version=\"1.0\"?>\n<ListBucketResult>{object}{rest}</ListBucketResult>");
    assert_eq!(keys(&*s3(&listing("<IsTruncated>false</IsTruncated>")), "a").await, ["a/1"]);
    for token in ["", "<NextContinuationToken/>", "<NextMarker>a/1</NextMarker>"] {
        let refusal = refusal(s3(&listing(&format!("<IsTruncated>true</IsTruncated>{token}")))).await;
        assert!(refusal.contains("the listing is truncated"), "{refusal}");
    }
    for target in [
        s3(&format!("<ListBucketResult>{object}")),
        azure("<EnumerationResults><Blobs></Blobs>"),
        gcs(&listing("<IsTruncated>true</IsTruncated>")),
    ] {
        assert!(refusal(target).await.contains("listing"));
    }
    assert!(keys(&*azure("<EnumerationResults><Blobs/><NextMarker/></EnumerationResults>"), "a").await.is_empty());
    assert!(keys(&*gcs("<ListBucketResult></ListBucketResult>"), "a").await.is_empty());
}
