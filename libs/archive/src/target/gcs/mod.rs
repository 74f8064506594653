//! A Google Cloud Storage bucket as a target, through the XML API.

mod token;

use std::sync::Arc;

use async_trait::async_trait;
use http::header::AUTHORIZATION;
use http::{HeaderMap, Request};
use object_store::client::{HttpRequest, HttpRequestBody};
use object_store::gcp::{GcpCredential, GoogleCloudStorageBuilder};

use super::connection::{check_name, parse_endpoint};
use super::exchange::{self, Checksum, Client, Dialect, Exchange, Purpose, Traits};
use super::store::Store;
use super::wire::{self, Provider, Wire};
use super::{Bucket, Cause, Connection, Environment, TargetError};
use token::Metadata;

const GOOGLE: &str = "https://storage.googleapis.com";
const HASH: &str = "x-goog-hash";

/// No `Debug`: it holds secrets.
#[derive(Clone)]
pub struct GcsSettings {
    pub bucket: String,
    pub prefix: String,
    /// `None` means Google.
    pub endpoint: Option<String>,
    pub credentials: GcsCredentials,
    pub storage_class: Option<String>,
    pub kms_key_name: Option<String>,
    pub connection: Connection,
}

#[derive(Clone)]
pub enum GcsCredentials {
    /// A service account's JSON key.
    ServiceAccountKey(String),
    /// Tokens from the pod's metadata server, which `GCE_METADATA_HOST` may name.
    WorkloadIdentity(Environment),
}

impl Bucket {
    pub fn gcs(settings: GcsSettings) -> Result<Self, TargetError> {
        Self::of(store(&settings), format!("gs://{}", settings.bucket), &settings.prefix)
    }
}

struct Gcs {
    builder: GoogleCloudStorageBuilder,
    credentials: Provider<GcpCredential>,
    bucket_url: String,
    /// For each request that makes an object.
    storing: HeaderMap,
}

fn store(settings: &GcsSettings) -> Result<Store, Cause> {
    check_name("bucket", &settings.bucket)?;
    let endpoint = parse_endpoint(settings.endpoint.as_deref().unwrap_or(GOOGLE))?;
    let wire = Wire::new(&settings.connection, endpoint.scheme() == "http")?;
    let endpoint = endpoint.as_str().trim_end_matches('/');
    let builder = GoogleCloudStorageBuilder::new()
        .with_retry(wire::no_retries())
        .with_base_url(endpoint)
        .with_bucket_name(&settings.bucket);
    let credentials = match &settings.credentials {
        // Its tokens are signed here, with no request.
        GcsCredentials::ServiceAccountKey(key) => {
            let built = builder.clone().with_http_connector(wire.clone()).with_service_account_key(key).build();
            // The parser's message may quote the key.
            built.map_err(|_| "the credentials are not a service account's JSON key")?.credentials().clone()
        }
        GcsCredentials::WorkloadIdentity(environment) => {
            wire::identity(Arc::new(Metadata::new(environment, wire.clone())?))
        }
    };
    let dialect = Gcs {
        builder: builder.with_credentials(credentials.clone()),
        credentials,
        bucket_url: format!("{endpoint}/{}", settings.bucket),
        storing: exchange::headers([
            ("x-goog-storage-class", &settings.storage_class),
            ("x-goog-encryption-kms-key-name", &settings.kms_key_name),
        ])?,
    };
    Ok(Store::new(dialect, wire, &settings.connection))
}

#[async_trait]
impl Dialect for Gcs {
    fn traits(&self) -> Traits {
        Traits { listing: "ListBucketResult", checksums: &[Checksum::Crc32c], notes_uploads: true, has_batches: false }
    }

    fn client(&self, exchange: Exchange) -> Result<Box<dyn Client>, Cause> {
        Ok(Box::new(self.builder.clone().with_http_connector(exchange).build()?))
    }

    async fn stamp(&self, request: &mut HttpRequest, exchange: &Exchange) -> Result<(), Cause> {
        if matches!(exchange.purpose, Purpose::Whole(_) | Purpose::Begin) {
            request.headers_mut().extend(self.storing.clone());
        }
        if let Some(part) = exchange.purpose.part() {
            request.headers_mut().insert(HASH, exchange::base64("crc32c=", &part.crc32c.to_be_bytes())?);
        }
        Ok(())
    }

    /// The reply names an MD5 too, in the same header or in a second.
    fn confirms(&self, sent: &HeaderMap, reply: &HeaderMap) -> bool {
        let mut hashes = reply.get_all(HASH).iter().filter_map(|it| it.to_str().ok()).flat_map(|it| it.split(','));
        sent.get(HASH).is_some_and(|sent| hashes.any(|hash| sent == hash.trim()))
    }

    /// It needs the right `storage.buckets.get`, which nothing else does.
    async fn is_versioned(&self, wire: &Wire) -> Option<bool> {
        let bearer = format!("Bearer {}", self.credentials.get_credential().await.ok()?.bearer);
        let request = Request::get(format!("{}?versioning", self.bucket_url)).header(AUTHORIZATION, bearer);
        let reply = wire.ask(request.body(HttpRequestBody::empty()).ok()?).await.ok()?;
        Some(String::from_utf8_lossy(reply.body()).contains("<Status>Enabled</Status>"))
    }
}
