//! Buckets as their owners set them up: locked, versioned, in another region, under a policy, or merely compatible.

use std::net::SocketAddr;

use perdure_archive::Target;
use perdure_archive::target::{
    AzureSettings, Bucket, Connection, GcsSettings, Limits, Receipt, S3Settings, TargetError,
};
use perdure_harness::{Front, Gcs, Message, Minio, TlsFront};
use serde_json::json;

use crate::servers::{
    BUCKET, PART, Server, azure_settings, content, gcs_settings, get, keys, put, refusal, s3_settings, trusting, upload,
};

/// With no region.
fn s3_at(address: SocketAddr, connection: &Connection) -> S3Settings {
    S3Settings { region: None, connection: connection.clone(), ..s3_settings(format!("http://{address}")) }
}

fn open(settings: S3Settings) -> Bucket {
    Bucket::s3(settings).expect("the settings are valid")
}

/// An empty object, a small one and one in parts. Returns the receipts of the last two.
async fn store_each_size(target: &dyn Target) -> [Receipt; 2] {
    let mut receipts = Vec::new();
    for (key, bytes) in [("a/large", PART + 17), ("a/small", 17), ("a/empty", 0)] {
        receipts.push(target.put(key, upload(&content(bytes))).await.expect("the put succeeds"));
        assert_eq!(get(target, key).await.expect("it is there").len(), bytes);
    }
    [receipts[0], receipts[1]]
}

fn has_checksum(request: &Message) -> bool {
    request.headers.iter().any(|(name, _)| name.starts_with("x-amz-checksum-"))
}

#[tokio::test]
async fn a_bucket_with_object_lock_takes_uploads_and_is_seen_to_be_versioned() {
    let (server, connection) = (Minio::start(), Connection::default());
    server.create_locked_bucket(BUCKET);
    let address = server.address();
    // MinIO is more lenient than Amazon.
    let amazon = Front::start(move |request| match request.method() {
        "PUT" if !has_checksum(&request) && request.header("content-md5").is_none() => Message::error(
            400,
            "InvalidRequest",
            "Content-MD5 OR x-amz-checksum- HTTP header is required for Put Object requests with Object Lock parameters",
        ),
        _ => request.send(address),
    });
    let target = open(s3_at(amazon.address(), &connection));
    assert_eq!(store_each_size(&target).await, [Receipt::Verified; 2]);
    let stored = server.call(Message::request("HEAD", "/backups/a/large"));
    assert_eq!(stored.header("x-amz-object-lock-mode"), Some("COMPLIANCE"));
    assert!(connection.findings.is_versioned());

    assert_eq!(target.delete_all(&keys(&target, "a").await).await.unwrap().count, 0);
    assert!(keys(&target, "a").await.is_empty());
    let version = format!("/backups/a/large?versionId={}", stored.header("x-amz-version-id").unwrap());
    assert_eq!(server.call(Message::request("GET", &version)).body.len(), PART + 17, "the lock has kept it");
}

#[tokio::test]
async fn versions_are_noticed_in_each_cloud_and_only_where_they_are_kept() {
    let is_versioned = async |server: &Server, via| {
        let connection = Connection::default();
        let target = server.target_with("", via, connection.clone());
        put(&*target, "a/b", "x").await;
        target.clean_up("a", Limits::default().retry_for).await.unwrap();
        connection.findings.is_versioned()
    };
    let clouds = Server::clouds();
    for server in &clouds {
        assert!(!is_versioned(server, None).await);
    }
    let gcs = Gcs::start();
    gcs.create_versioned_bucket(BUCKET);
    assert!(is_versioned(&Server::Gcs(gcs), None).await);
    // Azurite has no versions.
    let azurite = clouds[2].address().unwrap();
    let azure = Front::start(move |request| request.send(azurite).with("x-ms-version-id", "2026-12-21T09:30:00.1Z"));
    assert!(is_versioned(&clouds[2], Some(azure.address())).await);
}

#[tokio::test]
async fn compatible_servers_that_reject_or_ignore_a_checksum_still_work() {
    let server = Minio::start();
    server.create_bucket(BUCKET);
    let address = server.address();
    type Rule = fn(&Message) -> bool;
    let cases: [(Rule, u16, Receipt); 4] = [
        (has_checksum, 400, Receipt::Verified),
        (|request| request.header("x-amz-checksum-algorithm").is_some(), 501, Receipt::Verified),
        (|request| has_checksum(request) && request.query("partNumber").is_some(), 400, Receipt::Verified),
        (|request| has_checksum(request) || request.header("content-md5").is_some(), 501, Receipt::Unverified),
    ];
    for (rejects, status, receipt) in cases {
        let front = Front::start(move |request| match rejects(&request) {
            true => Message::error(status, "InvalidArgument", "Unsupported header"),
            false => request.send(address),
        });
        let connection = Connection::default();
        assert_eq!(store_each_size(&open(s3_at(front.address(), &connection))).await, [receipt; 2]);
        assert_eq!(server.unfinished_parts(), 0);
        let reopened = open(s3_at(front.address(), &connection));
        assert_eq!(reopened.delete_all(&keys(&reopened, "a").await).await.unwrap().count, 0);
        assert!(keys(&reopened, "a").await.is_empty());

        front.take_requests();
        put(&reopened, "a/b", "x").await;
        reopened.delete_all(&["a/b", "a/c"].map(str::to_owned)).await.unwrap();
        assert!(!front.take_requests().iter().any(rejects), "it is not asked twice");
    }

    let silent = Front::start(move |request| request.send(address).without("x-amz-checksum-sha256"));
    let target = open(s3_at(silent.address(), &Connection::default()));
    for receipt in [Receipt::Unverified, Receipt::Verified] {
        assert_eq!(target.put("a/b", upload(b"x")).await.unwrap(), receipt, "the second has an MD5");
    }
}

#[tokio::test]
async fn the_region_is_found_once() {
    let server = Minio::start();
    server.create_bucket(BUCKET);
    let address = server.address();
    let amazon = |refusal: Message| {
        Front::start(move |request| match request.header("authorization").unwrap().contains(Minio::REGION) {
            true => request.send(address),
            false => refusal.clone(),
        })
    };
    let redirect = Message::error(301, "PermanentRedirect", "Use the specified endpoint.");
    let opt_in = format!("The {} location constraint is incompatible for the region specific endpoint.", Minio::REGION);
    for (front, region) in [
        (Front::watching(address), None),
        (amazon(redirect.with("x-amz-bucket-region", Minio::REGION)), Some("us-west-2")),
        (amazon(Message::error(400, "IllegalLocationConstraintException", &opt_in)), None),
    ] {
        let connection = Connection::default();
        for requests in [2, 1] {
            let settings = S3Settings { region: region.map(str::to_owned), ..s3_at(front.address(), &connection) };
            put(&open(settings), "a/b", "x").await;
            assert_eq!(front.take_requests().len(), requests);
        }
    }
    let elsewhere =
        Front::start(|_| Message::error(301, "PermanentRedirect", "Go").with("x-amz-bucket-region", "ap-east-1"));
    let error = refusal(Bucket::s3(s3_at(elsewhere.address(), &Connection::default()))).await;
    assert!(error.contains("the bucket is in ap-east-1"), "{error}");
}

/// Keys that may do this with the bucket's objects, and list them.
fn with_rights(server: &Minio, statements: serde_json::Value) -> S3Settings {
    let listing = json!({"Effect": "Allow", "Action": ["s3:ListBucket"], "Resource": ["arn:aws:s3:::backups"]});
    let mut statements = statements.as_array().expect("a list").clone();
    statements.iter_mut().for_each(|statement| statement["Resource"] = json!(["arn:aws:s3:::backups/*"]));
    statements.push(listing);
    let [access_key_id, secret_access_key, token] =
        server.keys_with(&json!({"Version": "2012-10-17", "Statement": statements}));
    S3Settings {
        access_key_id,
        secret_access_key,
        session_token: Some(token),
        ..s3_at(server.address(), &Connection::default())
    }
}

#[tokio::test]
async fn the_documented_rights_are_enough_and_a_key_without_the_last_is_told_so() {
    let server = Minio::start();
    server.create_bucket(BUCKET);
    let rights = ["s3:GetObject", "s3:PutObject", "s3:AbortMultipartUpload", "s3:DeleteObject"];
    let [all, without] =
        [4, 3].map(|count| open(with_rights(&server, json!([{"Effect": "Allow", "Action": rights[..count]}]))));
    store_each_size(&without).await;
    let stored = keys(&without, "a").await;
    assert!(matches!(without.delete(&stored[0]).await, Err(TargetError::Refused { .. })));
    let spared = without.delete_all(&stored).await.unwrap();
    let cause = spared.cause.unwrap().to_string();
    assert!(spared.count == 3 && cause.contains("s3://backups/a/empty") && cause.contains("AccessDenied"), "{cause}");

    store_each_size(&all).await;
    assert_eq!(all.clean_up("a", std::time::Duration::ZERO).await.unwrap(), 1, "the note that the other key has left");
    assert_eq!(all.delete_all(&stored).await.unwrap().count, 0);
    assert!(keys(&all, "a").await.is_empty());
}

#[tokio::test]
async fn s3_meets_a_policy_that_demands_a_key_and_a_class() {
    let server = Minio::start();
    server.create_bucket(BUCKET);
    let address = server.address();
    let policy = Front::start(move |request| {
        let makes =
            request.query("uploads").is_some() || (request.method() == "PUT" && request.query("uploadId").is_none());
        let demanded = ["x-amz-server-side-encryption", "x-amz-storage-class"];
        match demanded.iter().all(|name| request.header(name).is_some() == makes) {
            true => request.send(address),
            false => Message::error(403, "AccessDenied", "explicit deny in a resource-based policy"),
        }
    });
    let plain = s3_at(policy.address(), &Connection::default());
    let error = open(plain.clone()).put("a/b", upload(b"x")).await.unwrap_err().to_string();
    assert!(error.contains("AccessDenied: explicit deny"), "{error}");
    let demands = [
        ("x-amz-server-side-encryption", "aws:kms"),
        ("x-amz-server-side-encryption-aws-kms-key-id", Minio::KMS_KEY),
        ("x-amz-storage-class", "REDUCED_REDUNDANCY"),
    ];
    let [server_side_encryption, kms_key_id, storage_class] = demands.map(|(_, value)| Some(value.to_owned()));
    let target = open(S3Settings { server_side_encryption, kms_key_id, storage_class, ..plain });
    assert_eq!(store_each_size(&target).await, [Receipt::Verified; 2]);
    for key in ["small", "large"] {
        let stored = server.call(Message::request("HEAD", &format!("/backups/a/{key}")));
        assert!(
            demands.iter().all(|(name, value)| stored.header(name).is_some_and(|it| it.ends_with(value))),
            "{stored:?}"
        );
    }
}

#[tokio::test]
async fn gcs_and_azure_take_a_key_a_class_and_a_private_ca() {
    let [gcs, azure] = [Server::gcs(), Server::azure()];
    let [at_gcs, at_azure] = [&gcs, &azure].map(|server| Front::watching(server.address().unwrap()));
    let some = |text: &str| Some(text.to_owned());

    let tls = TlsFront::start(at_gcs.address());
    let settings = GcsSettings {
        endpoint: Some(tls.endpoint()),
        storage_class: some("NEARLINE"),
        kms_key_name: some("projects/p/cryptoKeys/k"),
        ..gcs_settings(tls.address())
    };
    assert!(refusal(Bucket::gcs(settings.clone())).await.contains("invalid peer certificate"));
    let connection = trusting(tls.ca_pem(), Connection::default());
    store_each_size(&Bucket::gcs(GcsSettings { connection, ..settings }).unwrap()).await;
    for request in at_gcs.take_requests() {
        let makes = matches!(request.method(), "PUT" | "POST") && request.query("uploadId").is_none();
        let found = ["x-goog-storage-class", "x-goog-encryption-kms-key-name"].map(|name| request.header(name));
        assert_eq!(found, ["NEARLINE", "projects/p/cryptoKeys/k"].map(|it| makes.then_some(it)), "{request:?}");
    }

    let tls = TlsFront::start(at_azure.address());
    let settings = azure_settings(tls.address());
    let endpoint = settings.endpoint.as_ref().map(|url| url.replace("http:", "https:"));
    let settings = AzureSettings { endpoint, access_tier: some("Cool"), encryption_scope: some("backups"), ..settings };
    assert!(refusal(Bucket::azure(settings.clone())).await.contains("invalid peer certificate"));
    let connection = trusting(tls.ca_pem(), Connection::default());
    store_each_size(&Bucket::azure(AzureSettings { connection, ..settings }).unwrap()).await;
    for request in at_azure.take_requests() {
        let writes = request.method() == "PUT";
        let found = ["x-ms-encryption-scope", "x-ms-access-tier"].map(|name| request.header(name));
        let tier = (writes && request.query("blockid").is_none()).then_some("Cool");
        assert_eq!(found, [writes.then_some("backups"), tier], "{request:?}");
    }
}

#[tokio::test]
async fn a_redirect_out_of_tls_is_not_followed() {
    let plain = Front::start(|_| Message::reply(200, "<ListBucketResult></ListBucketResult>"));
    let location = format!("http://{}/backups", plain.address());
    let redirecting = Front::start(move |_| Message::reply(307, "").with("location", &location));
    let tls = TlsFront::start(redirecting.address());
    let connection = trusting(tls.ca_pem(), Connection::default());
    let error = refusal(Bucket::s3(S3Settings { connection, ..s3_settings(tls.endpoint()) })).await;
    assert!(error.contains("307") && plain.take_requests().is_empty(), "{error}");
}
