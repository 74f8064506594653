//! Workload identity, against mock token services on loopback. Every address that a client may ask is given here.

use std::fs;

use perdure_archive::target::{
    AzureCredentials, AzureSettings, Bucket, Connection, Environment, GcsCredentials, GcsSettings, S3Settings,
};
use perdure_harness::{self as harness, TlsFront};
use tempfile::NamedTempFile;

use crate::mock::Mock;
use crate::servers::{BUCKET, azure_settings, gcs_settings, get, keys, put, refusal, s3_settings};

const POD_TOKEN: &str = "token-of-the-pod";

fn token_file() -> NamedTempFile {
    let file = NamedTempFile::new().expect("a temporary file can be made");
    fs::write(&file, POD_TOKEN).expect("it can be written");
    file
}

fn environment<const N: usize>(variables: [(&str, String); N]) -> Environment {
    variables.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}

async fn s3_works_with(environment: Environment, ca_pem: Option<String>) {
    let server = harness::S3::start();
    server.create_bucket(BUCKET);
    let settings = s3_settings(server.endpoint());
    let settings = S3Settings { access_key_id: String::new(), secret_access_key: String::new(), ..settings };
    let connection = Connection { ca_pem: ca_pem.map(Into::into), ..Connection::default() };
    let settings = S3Settings { workload_identity: Some(environment), connection, ..settings };
    let target = Bucket::s3(settings).expect("the settings are valid");
    put(&target, "a/b", "x").await;
    assert_eq!(get(&target, "a/b").await.expect("it is there"), b"x");
}

#[tokio::test]
async fn s3_takes_its_keys_from_eks_pod_identity() {
    let (id, secret) = (harness::S3::ACCESS_KEY_ID, harness::S3::SECRET_ACCESS_KEY);
    let grant = serde_json::json!({
        "AccessKeyId": id, "SecretAccessKey": secret, "Token": "session", "Expiration": "2099-01-01T00:00:00Z"
    });
    let (agent, file) = (Mock::start(200, grant.to_string()), token_file());
    let variables = environment([
        ("AWS_CONTAINER_CREDENTIALS_FULL_URI", format!("http://{}/v1/credentials", agent.address)),
        ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", file.path().display().to_string()),
    ]);
    s3_works_with(variables, None).await;
    agent.saw(1, &["GET /v1/credentials", POD_TOKEN]);
}

#[tokio::test]
async fn s3_takes_the_role_of_its_service_account() {
    let (id, secret) = (harness::S3::ACCESS_KEY_ID, harness::S3::SECRET_ACCESS_KEY);
    let grant = format!(
        "<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>\
         <AccessKeyId>{id}</AccessKeyId><SecretAccessKey>{secret}</SecretAccessKey>\
         <SessionToken>session</SessionToken><Expiration>2099-01-01T00:00:00Z</Expiration>\
         </Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>"
    );
    let (sts, file) = (Mock::start(200, grant), token_file());
    let front = TlsFront::start(sts.address);
    let variables = environment([
        ("AWS_ROLE_ARN", "role-of-the-pod".to_owned()),
        ("AWS_WEB_IDENTITY_TOKEN_FILE", file.path().display().to_string()),
        ("AWS_ENDPOINT_URL_STS", front.endpoint()),
    ]);
    s3_works_with(variables, Some(front.ca_pem())).await;
    sts.saw(1, &["AssumeRoleWithWebIdentity", "role-of-the-pod", POD_TOKEN]);
}

#[tokio::test]
async fn gcs_takes_its_token_from_the_metadata_server() {
    let with = |metadata: &Mock, bucket: &Mock| {
        let variables = environment([("GCE_METADATA_HOST", metadata.address.to_string())]);
        Bucket::gcs(GcsSettings {
            credentials: GcsCredentials::WorkloadIdentity(variables),
            ..gcs_settings(bucket.address)
        })
    };
    let (metadata, bucket) = (
        Mock::start(200, r#"{"access_token": "granted", "expires_in": 3599}"#),
        Mock::start(200, "<ListBucketResult></ListBucketResult>"),
    );
    let target = with(&metadata, &bucket).unwrap();
    assert!(keys(&target, "a").await.is_empty() && keys(&target, "b").await.is_empty());
    metadata.saw(1, &["/service-accounts/default/token", "metadata-flavor: Google"]);
    bucket.saw(2, &["authorization: Bearer granted"]);

    let error = refusal(with(&Mock::start(404, ""), &bucket)).await;
    assert!(error.contains("workload identity gives no token: 404"), "{error}");
    let error = get(&with(&Mock::start(404, ""), &bucket).unwrap(), "a/b").await.unwrap_err().to_string();
    assert!(error.contains("gives no token"), "its 404 is not the object's: {error}");
}

#[tokio::test]
async fn azure_trades_the_pods_token_for_its_own() {
    let authority = Mock::start(200, r#"{"access_token": "granted", "expires_in": 3599}"#);
    let (container, file) = (Mock::start(200, "<EnumerationResults><Blobs/></EnumerationResults>"), token_file());
    let credentials = AzureCredentials::WorkloadIdentity(environment([
        ("AZURE_CLIENT_ID", "client-of-the-pod".to_owned()),
        ("AZURE_TENANT_ID", "tenant".to_owned()),
        ("AZURE_FEDERATED_TOKEN_FILE", file.path().display().to_string()),
        ("AZURE_AUTHORITY_HOST", format!("http://{}/", authority.address)),
    ]));
    let target = Bucket::azure(AzureSettings { credentials, ..azure_settings(container.address) }).unwrap();
    assert!(keys(&target, "a").await.is_empty());
    authority.saw(1, &["POST /tenant/oauth2/v2.0/token", "client-of-the-pod", POD_TOKEN]);
    container.saw(1, &["authorization: Bearer granted"]);
}

/// Neither target is used, so no request is made even if it opens.
#[test]
fn a_pod_without_an_identity_is_refused_at_once() {
    let unused = Mock::start(500, "").address;
    let workload_identity = Some(Environment::new());
    let credentials = AzureCredentials::WorkloadIdentity(Environment::new());
    for error in [
        Bucket::s3(S3Settings { workload_identity, ..s3_settings(format!("http://{unused}")) }).err(),
        Bucket::azure(AzureSettings { credentials, ..azure_settings(unused) }).err(),
    ] {
        let error = error.expect("it is refused").to_string();
        assert!(error.contains("the pod has no workload identity"), "{error}");
    }
}
