//! Wrong settings and credentials are errors that name the cause and no secret.

use std::fs;

use perdure_archive::Target;
use perdure_archive::target::{
    AzureCredentials, AzureSettings, Bucket, Connection, GcsCredentials, GcsSettings, S3Settings, TargetError, Volume,
};
use perdure_harness::{self as harness, Azurite, TlsFront};

use crate::servers::{BUCKET, azure_settings, gcs_settings, get, keys, put, refusal, s3_settings, trusting};

#[tokio::test]
async fn wrong_s3_settings() {
    let server = harness::S3::start();
    server.create_bucket(BUCKET);
    let good = || s3_settings(server.endpoint());
    let with_user = format!("http://me:{}@{}", harness::S3::SECRET_ACCESS_KEY, server.address());
    for (settings, cause) in [
        (S3Settings { bucket: "other".to_owned(), ..good() }, "NoSuchBucket"),
        (S3Settings { bucket: "a/../b".to_owned(), ..good() }, "the bucket must be made of"),
        (S3Settings { secret_access_key: "not-the-secret".to_owned(), ..good() }, "SignatureDoesNotMatch"),
        (S3Settings { access_key_id: "two\nlines".to_owned(), ..good() }, "must be ASCII"),
        (S3Settings { endpoint: Some("http://127.0.0.1:99999".to_owned()), ..good() }, "do not make a URL"),
        (S3Settings { endpoint: Some(with_user), ..good() }, "with no user"),
    ] {
        let secret = settings.secret_access_key.clone();
        let error = refusal(Bucket::s3(settings)).await;
        assert!(error.contains(cause) && !error.contains(&secret), "{error}");
    }
    let error = refusal(Bucket::s3(S3Settings { path_style: Some(false), ..good() })).await;
    assert!(error.contains("needs path style"), "{error}");
}

#[tokio::test]
async fn s3_trusts_only_the_authority_that_it_is_given() {
    let server = harness::S3::start();
    server.create_bucket(BUCKET);
    let [front, other] = [(); 2].map(|()| TlsFront::start(server.address()));
    for (ca_pem, cause) in [
        (None, "invalid peer certificate"),
        (Some(other.ca_pem()), "invalid peer certificate"),
        (Some("garbage".to_owned()), "not a certificate in PEM form"),
    ] {
        let connection = Connection { ca_pem: ca_pem.map(Into::into), ..Connection::default() };
        let error = refusal(Bucket::s3(S3Settings { connection, ..s3_settings(front.endpoint()) })).await;
        assert!(error.contains(cause), "{error}");
    }
    let connection = trusting(other.ca_pem() + &front.ca_pem(), Connection::default());
    put(&Bucket::s3(S3Settings { connection, ..s3_settings(front.endpoint()) }).unwrap(), "a/b", "x").await;
}

#[tokio::test]
async fn wrong_gcs_settings() {
    let server = harness::Gcs::start();
    let error = refusal(Bucket::gcs(gcs_settings(server.address()))).await;
    assert!(error.contains("NoSuchBucket"), "{error}");
    let target = Bucket::gcs(gcs_settings(server.address())).unwrap();
    assert!(matches!(get(&target, "a/b").await, Err(TargetError::Failed { .. })));

    for key in [r#""hunter2""#, r#"{"private_key": "hunter2", "private_key_id": "1", "client_email": "a@b"}"#] {
        let credentials = GcsCredentials::ServiceAccountKey(key.to_owned());
        let error = refusal(Bucket::gcs(GcsSettings { credentials, ..gcs_settings(server.address()) })).await;
        assert!(error.contains("not a service account's JSON key") && !error.contains("hunter2"), "{error}");
    }
}

#[tokio::test]
async fn azure_takes_a_sas_token_and_refuses_wrong_settings() {
    let mut server = Azurite::start();
    server.create_container(BUCKET);
    let address = server.address();
    let with = |credentials| Bucket::azure(AzureSettings { credentials, ..azure_settings(address) });
    let token = Azurite::sas_token();
    let target = with(AzureCredentials::SasToken(format!("?{token}"))).unwrap();
    put(&target, "a/b", "x").await;
    assert_eq!(get(&target, "a/b").await.unwrap(), b"x");
    target.delete("a/b").await.unwrap();
    assert!(keys(&target, "a").await.is_empty());

    let forged = format!("{}sig=hunter22", token.split_once("sig=").unwrap().0);
    for (credentials, cause) in [
        (AzureCredentials::AccountKey("hunter22".to_owned()), "Authorization"),
        (AzureCredentials::AccountKey("hunter22!".to_owned()), "not base64"),
        (AzureCredentials::SasToken(forged.clone()), "Authorization"),
        (AzureCredentials::SasToken("hunter22".to_owned()), "not a query string"),
    ] {
        let error = refusal(with(credentials)).await;
        assert!(error.contains(cause) && !error.contains("hunter22"), "{error}");
    }
    let elsewhere = Bucket::azure(AzureSettings { container: "other".to_owned(), ..azure_settings(address) }).unwrap();
    let error = get(&elsewhere, "a/b").await.unwrap_err().to_string();
    assert!(error.contains("ContainerNotFound"), "{error}");

    server.kill();
    let error = refusal(with(AzureCredentials::SasToken(forged))).await;
    assert!(error.contains("Connection refused") && !error.contains("hunter22"), "{error}");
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

#[tokio::test]
async fn a_volume_notices_that_the_folder_it_writes_to_is_gone() {
    let dir = tempfile::tempdir().unwrap();
    let volume = Volume::new(dir.path());
    for key in ["a/log/1", "a/log/2", "a/log/3"] {
        put(&volume, key, "old").await;
    }
    fs::remove_dir_all(dir.path().join("a")).unwrap();
    for key in ["a/log/4", "a/log/5"] {
        put(&volume, key, "new").await;
    }
    assert_eq!(keys(&volume, "a").await, ["a/log/4", "a/log/5"]);

    dir.close().unwrap();
    let error = volume.put("a/log/6", bytes::Bytes::new().into()).await.unwrap_err().to_string();
    assert!(error.contains("does not exist"), "{error}");
}
