//! An S3 bucket, or a compatible one, as a target.

use std::sync::Arc;

use async_trait::async_trait;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderMap;
use http::header::ETAG;
use object_store::StaticCredentialProvider;
use object_store::aws::{self, AmazonS3Builder, AmazonS3ConfigKey as Key, AwsAuthorizer, AwsCredential};
use object_store::client::HttpRequest;
use url::Url;

use super::connection::{check_name, parse_endpoint, variable};
use super::exchange::{self, CONTENT_MD5, Checksum, Client, Dialect, Exchange, Purpose, Traits};
use super::store::Store;
use super::wire::{self, Provider, Wire};
use super::{Bucket, Cause, Connection, Environment, TargetError};

const FIRST_REGION: &str = "us-east-1";
const SHA256: &str = "x-amz-checksum-sha256";

/// No `Debug`: it holds secrets.
#[derive(Clone, Default)]
pub struct S3Settings {
    pub bucket: String,
    pub prefix: String,
    /// `None` means Amazon.
    pub endpoint: Option<String>,
    /// Where to ask first. A bucket that is elsewhere says so, and is followed.
    pub region: Option<String>,
    pub access_key_id: String,
    pub secret_access_key: String,
    pub session_token: Option<String>,
    /// Takes the role that these variables describe, in place of the keys.
    pub workload_identity: Option<Environment>,
    /// Whether the bucket goes in the path or in the host name. By default it goes in the path if there is an endpoint.
    pub path_style: Option<bool>,
    pub storage_class: Option<String>,
    /// Such as `AES256` or `aws:kms`.
    pub server_side_encryption: Option<String>,
    pub kms_key_id: Option<String>,
    pub connection: Connection,
}

impl Bucket {
    pub fn s3(settings: S3Settings) -> Result<Self, TargetError> {
        Self::of(store(&settings), format!("s3://{}", settings.bucket), &settings.prefix)
    }
}

struct S3 {
    builder: AmazonS3Builder,
    credentials: Provider<AwsCredential>,
    region: String,
    /// For each request that makes an object.
    storing: HeaderMap,
}

fn store(settings: &S3Settings) -> Result<Store, Cause> {
    // These go into a header, where the client would panic on anything else.
    let in_headers = [Some(&settings.access_key_id), settings.session_token.as_ref(), settings.region.as_ref()];
    if !in_headers.into_iter().flatten().all(|text| text.bytes().all(|byte| byte.is_ascii_graphic())) {
        return Err("the access key id, the session token and the region must be ASCII without spaces".into());
    }
    check_name("bucket", &settings.bucket)?;
    // Amazon's certificate does not cover a bucket name with a dot in it.
    let path_style = settings.path_style.unwrap_or(settings.endpoint.is_some() || settings.bucket.contains('.'));
    let endpoint = settings.endpoint.as_deref().map(|given| endpoint(given, &settings.bucket, path_style));
    let endpoint = endpoint.transpose()?;
    let is_plain = endpoint.as_ref().is_some_and(|url| url.scheme() == "http") && settings.workload_identity.is_none();
    let wire = Wire::new(&settings.connection, is_plain)?;
    let region = settings.region.clone().unwrap_or_else(|| FIRST_REGION.to_owned());
    let mut builder = AmazonS3Builder::new()
        .with_retry(wire::no_retries())
        .with_virtual_hosted_style_request(!path_style)
        .with_bucket_name(&settings.bucket);
    match endpoint {
        Some(endpoint) => builder = builder.with_endpoint(endpoint.as_str().trim_end_matches('/')),
        None => check_name("region", &region)?,
    }
    let credentials: Provider<_> = match &settings.workload_identity {
        Some(environment) => {
            let builder = builder.clone().with_region(&region).with_http_connector(wire.clone());
            wire::identity(with_identity(builder, environment)?.build()?.credentials().clone())
        }
        None => Arc::new(StaticCredentialProvider::new(AwsCredential {
            key_id: settings.access_key_id.clone(),
            secret_key: settings.secret_access_key.clone(),
            token: settings.session_token.clone(),
        })),
    };
    let storing = exchange::headers([
        ("x-amz-storage-class", &settings.storage_class),
        ("x-amz-server-side-encryption", &settings.server_side_encryption),
        ("x-amz-server-side-encryption-aws-kms-key-id", &settings.kms_key_id),
    ])?;
    // A request is signed once it is stamped.
    let builder = builder.with_credentials(credentials.clone()).with_skip_signature(true);
    Ok(Store::new(S3 { builder, credentials, region, storing }, wire, &settings.connection))
}

#[async_trait]
impl Dialect for S3 {
    fn traits(&self) -> Traits {
        let checksums = &[Checksum::Sha256, Checksum::Md5, Checksum::None];
        Traits { listing: "ListBucketResult", checksums, notes_uploads: true, has_batches: true }
    }

    fn client(&self, exchange: Exchange) -> Result<Box<dyn Client>, Cause> {
        let mut builder = self.builder.clone().with_region(exchange.region.as_ref().unwrap_or(&self.region));
        if exchange.checksum == Checksum::Sha256 {
            builder = builder.with_checksum_algorithm(aws::Checksum::SHA256);
        }
        let is_single = !matches!(exchange.purpose, Purpose::DeleteBatch);
        Ok(Box::new(builder.with_disable_bulk_delete(is_single).with_http_connector(exchange).build()?))
    }

    async fn stamp(&self, request: &mut HttpRequest, exchange: &Exchange) -> Result<(), Cause> {
        if matches!(exchange.purpose, Purpose::Whole(_) | Purpose::Begin) {
            request.headers_mut().extend(self.storing.clone());
        }
        let mut sha256 = None;
        if let Some(part) = exchange.purpose.part() {
            let digest = sha256.insert(part.sha256().await?);
            let checksum = match exchange.checksum {
                Checksum::Sha256 => Some((SHA256, exchange::base64("", digest)?)),
                Checksum::Md5 => Some((CONTENT_MD5, exchange::base64("", &part.md5().await?)?)),
                Checksum::Crc32c | Checksum::None => None,
            };
            if let Some((name, value)) = checksum {
                request.headers_mut().insert(name, value);
            }
        }
        let credential = self.credentials.get_credential().await?;
        let region = exchange.region.as_ref().unwrap_or(&self.region);
        Ok(AwsAuthorizer::new(&credential, "s3", region).try_authorize(request, sha256.as_deref())?)
    }

    fn confirms(&self, sent: &HeaderMap, reply: &HeaderMap) -> bool {
        let md5 = sent.get(CONTENT_MD5).and_then(|value| BASE64_STANDARD.decode(value).ok());
        let md5 = md5.map(|digest| digest.iter().map(|byte| format!("{byte:02x}")).collect::<String>());
        let tag = reply.get(ETAG).and_then(|tag| tag.to_str().ok()).map(|tag| tag.trim_matches('"'));
        exchange::echoes(SHA256, sent, reply) || md5.zip(tag).is_some_and(|(md5, tag)| md5.eq_ignore_ascii_case(tag))
    }
}

/// The client wants the bucket in the endpoint already if it goes in the host name.
fn endpoint(given: &str, bucket: &str, path_style: bool) -> Result<Url, Cause> {
    let mut url = parse_endpoint(given)?;
    if !path_style {
        let domain = url.domain().ok_or("an endpoint that is an IP address needs path style")?;
        url.set_host(Some(&format!("{bucket}.{domain}")))?;
    }
    Ok(url)
}

/// Without one of these two, the client would ask the node's metadata address, and act as the node and not the pod.
fn with_identity(mut builder: AmazonS3Builder, environment: &Environment) -> Result<AmazonS3Builder, Cause> {
    let service_account_role = [Key::WebIdentityTokenFile, Key::RoleArn];
    let pod_identity = [Key::ContainerCredentialsFullUri, Key::ContainerAuthorizationTokenFile];
    let value = |key: &Key| variable(environment, &key.as_ref().to_ascii_uppercase());
    let found =
        [service_account_role, pod_identity].into_iter().find(|keys| keys.iter().all(|key| value(key).is_some()));
    let keys = found.ok_or(
        "the pod has no workload identity: neither AWS_ROLE_ARN with AWS_WEB_IDENTITY_TOKEN_FILE is set, nor \
         AWS_CONTAINER_CREDENTIALS_FULL_URI with AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE. Give its service account a \
         role, and restart it",
    )?;
    for key in keys.into_iter().chain([Key::RoleSessionName, Key::StsEndpoint]) {
        if let Some(value) = value(&key) {
            builder = builder.with_config(key, value);
        }
    }
    Ok(builder)
}

#[cfg(test)]
mod tests {
    use super::endpoint;

    #[test]
    fn without_path_style_the_bucket_goes_in_the_host_name() {
        let address = |path_style| endpoint("https://s3.example.com:9000", "backups", path_style).expect("it is valid");
        assert_eq!(address(false).as_str(), "https://backups.s3.example.com:9000/");
        assert_eq!(address(true).as_str(), "https://s3.example.com:9000/");
    }
}
