//! An S3 bucket, or a compatible one, as a target.

use std::error::Error;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig, WriteMultipart};

use super::{Download, Object, Target, TargetError, Upload, check_key};

const MIN_PART_BYTES: u64 = 8 << 20;
/// S3 takes 10,000 parts; the rest is room for a size hint that was too low.
const PLANNED_PARTS: u64 = 9_000;
const PARTS_IN_FLIGHT: usize = 2;
/// How long a connection may be silent. A whole download has no limit, as it may be of any size.
const SILENCE: Duration = Duration::from_secs(120);

/// Credentials are always given, so the client never goes looking for any. No `Debug`: it holds secrets.
pub struct S3Settings {
    pub bucket: String,
    pub prefix: String,
    /// With an endpoint, the bucket goes in the path; without, in Amazon's host name.
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub access_key_id: String,
    pub secret_access_key: String,
    pub session_token: Option<String>,
}

pub struct S3 {
    store: AmazonS3,
    bucket: String,
    /// Empty, or ending in a slash.
    prefix: String,
}

impl S3 {
    pub fn new(settings: S3Settings) -> Result<Self, TargetError> {
        let bucket = settings.bucket.clone();
        let prefix =
            settings.prefix.split('/').filter(|part| !part.is_empty()).map(|part| format!("{part}/")).collect();
        match client(settings) {
            Ok(store) => Ok(Self { store, bucket, prefix }),
            Err(error) => Err(TargetError::failed("use", format!("s3://{bucket}"), explain(&*error))),
        }
    }

    fn path(&self, key: &str) -> Result<Path, TargetError> {
        check_key(key)?;
        Path::parse(format!("{}{key}", self.prefix)).map_err(|error| self.failed("use", key, &error))
    }

    fn failed(&self, action: &'static str, key: &str, error: &dyn Error) -> TargetError {
        TargetError::failed(action, self.locate(key), explain(error))
    }

    /// What fits in one part goes in one request.
    async fn write(&self, path: &Path, mut upload: Upload<'_>) -> Result<(), Cause> {
        let part_bytes = usize::try_from(MIN_PART_BYTES.max(upload.size_hint / PLANNED_PARTS))?;
        let mut head = Vec::new();
        let mut head_bytes = 0;
        while head_bytes <= part_bytes {
            let Some(chunk) = upload.chunks.try_next().await? else {
                self.store.put(path, head.into_iter().collect()).await?;
                return Ok(());
            };
            head_bytes += chunk.len();
            head.push(chunk);
        }
        let mut parts = WriteMultipart::new_with_chunk_size(self.store.put_multipart(path).await?, part_bytes);
        if let Err(error) = send_parts(&mut parts, head, upload).await {
            if let Err(error) = parts.abort().await {
                tracing::warn!("cannot remove the unfinished upload of {path}: {error}");
            }
            return Err(error);
        }
        parts.finish().await?;
        Ok(())
    }
}

type Cause = Box<dyn Error + Send + Sync>;

fn client(settings: S3Settings) -> Result<AmazonS3, Cause> {
    // These go into a header, where the client would panic on anything else.
    let header_safe = |text: &String| text.bytes().all(|byte| byte.is_ascii_graphic());
    if ![Some(&settings.access_key_id), settings.session_token.as_ref(), settings.region.as_ref()]
        .into_iter()
        .flatten()
        .all(header_safe)
    {
        return Err("the access key id, the session token and the region must be ASCII without spaces".into());
    }
    let plain_http = settings.endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http://"));
    let options = ClientOptions::new()
        .with_allow_http(plain_http)
        .with_no_system_certificates(plain_http)
        .with_timeout_disabled()
        .with_read_timeout(SILENCE);
    // Callers retry whole operations and report in between, so the client gives up soon.
    let retry = RetryConfig { max_retries: 3, ..RetryConfig::default() };
    let mut builder = AmazonS3Builder::new()
        .with_client_options(options)
        .with_retry(retry)
        .with_disable_bulk_delete(true)
        // Amazon's certificate does not cover a bucket name with a dot in it.
        .with_virtual_hosted_style_request(settings.endpoint.is_none() && !settings.bucket.contains('.'))
        .with_bucket_name(&settings.bucket)
        .with_access_key_id(settings.access_key_id)
        .with_secret_access_key(settings.secret_access_key);
    if let Some(endpoint) = settings.endpoint {
        let address = format!("{endpoint}/{}", settings.bucket);
        if address.parse::<http::Uri>().is_err() || url::Url::parse(&address).is_err() {
            return Err("the endpoint and the bucket do not make a URL".into());
        }
        builder = builder.with_endpoint(endpoint);
    }
    if let Some(region) = settings.region {
        builder = builder.with_region(region);
    }
    if let Some(token) = settings.session_token {
        builder = builder.with_token(token);
    }
    Ok(builder.build()?)
}

async fn send_parts(parts: &mut WriteMultipart, head: Vec<Bytes>, mut upload: Upload<'_>) -> Result<(), Cause> {
    head.into_iter().for_each(|chunk| parts.put(chunk));
    while let Some(chunk) = upload.chunks.try_next().await? {
        parts.wait_for_capacity(PARTS_IN_FLIGHT).await?;
        parts.put(chunk);
    }
    Ok(())
}

/// The client's message with its root cause, such as "Connection refused". An error document is cut down to its code
/// and message, because the rest can echo the request's credentials.
fn explain(error: &dyn Error) -> String {
    let text = error.to_string();
    let element = |name: &str| Some(text.split_once(&format!("<{name}>"))?.1.split_once('<')?.0);
    if let Some(code) = element("Code") {
        return element("Message").map_or(code.to_owned(), |message| format!("{code}: {message}"));
    }
    match std::iter::successors(error.source(), |cause| (*cause).source()).last().map(ToString::to_string) {
        Some(root) if !text.contains(&root) => format!("{root} ({text})"),
        _ => text,
    }
}

#[async_trait]
impl Target for S3 {
    fn locate(&self, key: &str) -> String {
        format!("s3://{}/{}{key}", self.bucket, self.prefix)
    }

    async fn put(&self, key: &str, upload: Upload<'_>) -> Result<(), TargetError> {
        self.write(&self.path(key)?, upload).await.map_err(|error| self.failed("write", key, &*error))
    }

    async fn get(&self, key: &str) -> Result<Download, TargetError> {
        let location = self.locate(key);
        match self.store.get(&self.path(key)?).await {
            Ok(object) => {
                let failed = move |error| TargetError::failed("read", location.clone(), explain(&error));
                Ok(object.into_stream().map_err(failed).boxed())
            }
            Err(object_store::Error::NotFound { .. }) => Err(TargetError::Missing { location }),
            Err(error) => Err(self.failed("read", key, &error)),
        }
    }

    async fn list(&self, folder: &str) -> Result<Vec<Object>, TargetError> {
        let found: Vec<_> = (self.store.list(Some(&self.path(folder)?)).try_collect().await)
            .map_err(|error| self.failed("list", folder, &error))?;
        let mut objects: Vec<_> = found
            .iter()
            .filter_map(|meta| Some((meta.location.as_ref().strip_prefix(&self.prefix)?, meta.size)))
            .filter(|(key, _)| key.strip_prefix(folder).is_some_and(|rest| rest.starts_with('/')))
            .map(|(key, bytes)| Object { key: key.to_owned(), bytes })
            .collect();
        objects.sort();
        Ok(objects)
    }

    async fn delete(&self, key: &str) -> Result<(), TargetError> {
        match self.store.delete(&self.path(key)?).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(self.failed("delete", key, &error)),
        }
    }
}
