//! A Google Cloud Storage bucket as a target.
//!
//! It speaks the JSON API. object_store speaks the XML API, whose uploads in parts no emulator has, so they could not
//! be tested. Unfinished uploads of the JSON API also cost nothing, and expire after a week.

mod token;

use ::http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, LOCATION, RANGE};
use ::http::{HeaderValue, Method, Request, StatusCode};
use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, future};
use jiff::Timestamp;
use object_store::client::{HttpClient, HttpConnector, HttpResponse, ReqwestConnector};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::Url;

use super::bucket::{Bucket, Listed, Page, Part, Parts, Service};
use super::http::{self, Environment};
use super::{Cause, Limits, TargetError};
use token::Tokens;

const GOOGLE: &str = "https://storage.googleapis.com";
const MAX_DOCUMENT_BYTES: usize = 8 << 20;

/// No `Debug`: it holds secrets.
#[derive(Clone)]
pub struct GcsSettings {
    pub bucket: String,
    pub prefix: String,
    /// `None` means Google.
    pub endpoint: Option<String>,
    pub credentials: GcsCredentials,
    pub limits: Limits,
}

#[derive(Clone)]
pub enum GcsCredentials {
    /// A service account's JSON key.
    ServiceAccountKey(String),
    /// Tokens from the pod's metadata server, which `GCE_METADATA_HOST` may name.
    WorkloadIdentity(Environment),
}

pub type Gcs = Bucket<JsonApi>;

impl Gcs {
    pub fn new(settings: GcsSettings) -> Result<Self, TargetError> {
        Self::of(JsonApi::new(&settings), format!("gs://{}", settings.bucket), &settings.prefix)
    }
}

pub struct JsonApi {
    client: HttpClient,
    tokens: Tokens,
    endpoint: Url,
    bucket: String,
    limits: Limits,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Listing {
    /// An empty listing has no other field by which to tell it from any JSON object.
    kind: Option<String>,
    #[serde(default)]
    items: Vec<Item>,
    next_page_token: Option<String>,
}

#[derive(Deserialize)]
struct Item {
    name: String,
    size: Option<String>,
    updated: Timestamp,
}

impl JsonApi {
    fn new(settings: &GcsSettings) -> Result<Self, Cause> {
        http::check_name("bucket", &settings.bucket)?;
        let endpoint = http::parse_endpoint(settings.endpoint.as_deref().unwrap_or(GOOGLE))?;
        let options = http::options(Some(&endpoint), None, settings.limits)?;
        let tokens = Tokens::new(settings, &options)?;
        let client = ReqwestConnector::default().connect(&options)?;
        Ok(Self { client, tokens, endpoint, bucket: settings.bucket.clone(), limits: settings.limits })
    }

    fn url(&self, api: Option<&str>, object: Option<&str>, query: &[(&str, &str)]) -> Url {
        let mut url = self.endpoint.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(api).extend(["storage", "v1", "b", &self.bucket, "o"]).extend(object);
        }
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        url
    }

    /// Every request here may be sent twice: GCS passes over the bytes of an upload that it has already.
    async fn send(&self, method: Method, url: &Url, range: Option<&str>, body: Bytes) -> Result<HttpResponse, Cause> {
        let mut bearer = HeaderValue::try_from(format!("Bearer {}", self.tokens.current().await?))?;
        bearer.set_sensitive(true);
        let mut request = Request::builder().method(&method).uri(url.as_str()).header(AUTHORIZATION, bearer);
        if method != Method::GET {
            request = request.header(CONTENT_LENGTH, body.len());
        }
        if !body.is_empty() {
            request = request.header(CONTENT_TYPE, "application/octet-stream");
        }
        if let Some(range) = range {
            request = request.header(CONTENT_RANGE, range);
        }
        http::send(&self.client, request.body(body.into())?, self.limits).await
    }

    async fn start_upload(&self, name: &str) -> Result<Url, Cause> {
        let mut url = self.url(Some("upload"), None, &[("uploadType", "resumable"), ("name", name)]);
        let reply = accept(self.send(Method::POST, &url, None, Bytes::new()).await?).await?;
        let session = reply.headers().get(LOCATION).ok_or("the server opened no upload")?;
        // Only the query is taken, so that the token goes to no other host than the endpoint.
        url.set_query(url.join(session.to_str()?)?.query());
        Ok(url)
    }

    /// The parts go in order, each while the next is gathered.
    async fn send_parts(&self, session: &Url, mut parts: Parts<'_>) -> Result<(), Cause> {
        let mut offset = 0;
        let mut next = parts.try_next().await?;
        while let Some(part) = next {
            let length = part.bytes.len() as u64;
            ((), next) = future::try_join(self.send_part(session, offset, part), parts.try_next()).await?;
            offset += length;
        }
        Ok(())
    }

    async fn send_part(&self, session: &Url, offset: u64, part: Part) -> Result<(), Cause> {
        let end = offset + part.bytes.len() as u64;
        let range = match (part.last, part.bytes.is_empty()) {
            (true, true) => format!("bytes */{end}"),
            (true, false) => format!("bytes {offset}-{}/{end}", end - 1),
            (false, _) => format!("bytes {offset}-{}/*", end - 1),
        };
        let reply = self.send(Method::PUT, session, Some(&range), part.bytes).await?;
        if part.last || reply.status() != StatusCode::PERMANENT_REDIRECT {
            accept(reply).await?;
            return if part.last { Ok(()) } else { Err("the server ended the upload early".into()) };
        }
        if reply.headers().get(RANGE).is_none_or(|held| *held != format!("bytes=0-{}", end - 1)) {
            return Err("the server kept only some of a part".into());
        }
        Ok(())
    }

    /// A bucket that is not there gets the same status as an object that is not.
    async fn check_bucket(&self, name: &str) -> Result<(), Cause> {
        self.page(name, None, None).await.map(drop)
    }
}

/// Turns a reply that is no success into an error.
async fn accept(reply: HttpResponse) -> Result<HttpResponse, Cause> {
    let status = reply.status();
    if status.is_success() {
        return Ok(reply);
    }
    let document = read_json::<serde_json::Value>(reply).await.unwrap_or_default();
    match document["error"]["message"].as_str() {
        Some(message) => Err(format!("{status}: {message}").into()),
        None => Err(status.to_string().into()),
    }
}

async fn read_json<T: DeserializeOwned>(reply: HttpResponse) -> Result<T, Cause> {
    let mut body = Vec::new();
    let mut chunks = reply.into_body().bytes_stream();
    while let Some(chunk) = chunks.try_next().await? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_DOCUMENT_BYTES {
            return Err(format!("the server's reply has more than {MAX_DOCUMENT_BYTES} bytes").into());
        }
    }
    // The parser's message may quote the document, which may be a token.
    serde_json::from_slice(&body).map_err(|_| "the server's reply is not the JSON that GCS sends".into())
}

#[async_trait]
impl Service for JsonApi {
    async fn put_whole(&self, name: &str, bytes: Bytes) -> Result<(), Cause> {
        let url = self.url(Some("upload"), None, &[("uploadType", "media"), ("name", name)]);
        read_json::<Item>(accept(self.send(Method::POST, &url, None, bytes).await?).await?).await.map(drop)
    }

    async fn put_parts(&self, name: &str, parts: Parts<'_>) -> Result<(), Cause> {
        let session = self.start_upload(name).await?;
        self.send_parts(&session, parts).await
    }

    async fn get(&self, name: &str) -> Result<Option<BoxStream<'static, Result<Bytes, Cause>>>, Cause> {
        let url = self.url(None, Some(name), &[("alt", "media")]);
        let reply = self.send(Method::GET, &url, None, Bytes::new()).await?;
        if reply.status() == StatusCode::NOT_FOUND {
            return self.check_bucket(name).await.map(|()| None);
        }
        Ok(Some(accept(reply).await?.into_body().bytes_stream().err_into().boxed()))
    }

    async fn page(&self, prefix: &str, after: Option<&str>, token: Option<String>) -> Result<Page, Cause> {
        let page_keys = self.limits.page_keys.to_string();
        let mut query = vec![("prefix", prefix), ("maxResults", &page_keys)];
        query.push(("fields", "kind,items(name,size,updated),nextPageToken"));
        query.extend(after.map(|after| ("startOffset", after)));
        query.extend(token.as_deref().map(|token| ("pageToken", token)));
        let reply = self.send(Method::GET, &self.url(None, None, &query), None, Bytes::new()).await?;
        if reply.status() == StatusCode::NOT_FOUND {
            return Err("the bucket does not exist".into());
        }
        let listing = read_json::<Listing>(accept(reply).await?).await;
        let listing =
            listing.map_err(|error| format!("the answer is not a whole listing: {}", http::explain(&*error)))?;
        if listing.kind.as_deref() != Some("storage#objects") {
            return Err("the answer is not a listing; check the endpoint, and any proxy on the way".into());
        }
        let objects = listing.items.into_iter().map(|item| {
            let bytes = item.size.map_or(Ok(0), |size| size.parse())?;
            Ok(Listed { name: item.name, bytes, modified: item.updated.into() })
        });
        Ok(Page { objects: objects.collect::<Result<_, Cause>>()?, next: listing.next_page_token })
    }

    async fn delete(&self, name: &str) -> Result<(), Cause> {
        match self.send(Method::DELETE, &self.url(None, Some(name), &[]), None, Bytes::new()).await? {
            reply if reply.status() == StatusCode::NOT_FOUND => self.check_bucket(name).await,
            reply => accept(reply).await.map(drop),
        }
    }
}
