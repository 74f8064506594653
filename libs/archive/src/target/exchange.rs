//! One try of one request. object_store words it and reads the reply; in between, this adds what object_store has no
//! way to: a body from a file, a checksum for the service to verify, and the headers that a bucket's policy demands.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderName, HeaderValue};
use object_store::client::{HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService};
use object_store::list::PaginatedListStore;
use object_store::multipart::MultipartStore;
use object_store::{ClientOptions, ObjectStore};

use super::fault::{Fault, Reply};
use super::parts::Part;
use super::wire::{self, Wire};
use super::{Cause, Findings, listing};

pub(super) const CONTENT_MD5: &str = "content-md5";

pub(super) trait Client: ObjectStore + MultipartStore + PaginatedListStore {}

impl<C: ObjectStore + MultipartStore + PaginatedListStore> Client for C {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Checksum {
    Sha256,
    Md5,
    Crc32c,
    None,
}

/// What a request is for.
#[derive(Clone)]
pub(super) enum Purpose {
    /// An object in one request.
    Whole(Part),
    /// The three steps of an upload in parts.
    Begin,
    Part(Part),
    Complete,
    Download,
    List,
    DeleteBatch,
    Other,
}

impl Purpose {
    pub(super) fn part(&self) -> Option<&Part> {
        match self {
            Self::Whole(part) | Self::Part(part) => Some(part),
            _ => None,
        }
    }
}

/// The facts in which the services differ.
pub(super) struct Traits {
    /// The outermost element of a listing.
    pub(super) listing: &'static str,
    /// Those that an upload may carry, the best first.
    pub(super) checksums: &'static [Checksum],
    /// S3 and GCS keep, and bill, the parts of an unfinished upload for ever, and not every compatible server can list
    /// such uploads. So a hidden object beside each one holds its name and id while it runs. Azure drops them by itself.
    pub(super) notes_uploads: bool,
    /// Whether one request can delete many objects.
    pub(super) has_batches: bool,
}

/// The ways of one service.
#[async_trait]
pub(super) trait Dialect: Send + Sync {
    fn traits(&self) -> Traits;

    /// A client that sends through the exchange. It opens no connection of its own, so it costs little.
    fn client(&self, exchange: Exchange) -> Result<Box<dyn Client>, Cause>;

    /// Puts the last touches to a request.
    async fn stamp(&self, request: &mut HttpRequest, exchange: &Exchange) -> Result<(), Cause>;

    /// Whether the reply to an upload names the checksum that was sent.
    fn confirms(&self, sent: &HeaderMap, reply: &HeaderMap) -> bool;

    /// For a service whose replies do not show whether the bucket keeps versions. `None` if it does not tell.
    async fn is_versioned(&self, _wire: &Wire) -> Option<bool> {
        None
    }
}

#[derive(Clone)]
pub(super) struct Exchange {
    pub(super) purpose: Purpose,
    pub(super) checksum: Checksum,
    /// Where the bucket has said that it is.
    pub(super) region: Option<String>,
    pub(super) dialect: Arc<dyn Dialect>,
    pub(super) wire: Wire,
    pub(super) findings: Findings,
    /// Set if the service has vouched for the part.
    pub(super) confirmed: Arc<AtomicBool>,
}

impl Exchange {
    async fn run(&self, mut request: HttpRequest) -> Result<HttpResponse, Cause> {
        if let Some(part) = self.purpose.part() {
            request.headers_mut().insert(CONTENT_LENGTH, part.bytes.into());
        }
        self.dialect.stamp(&mut request, self).await?;
        let sent = request.headers().clone();
        let reply = self.wire.send(request, self.purpose.part()).await?;
        let version = ["x-amz-version-id", "x-ms-version-id"].into_iter().find_map(|name| reply.headers().get(name));
        if version.is_some_and(|version| version != "null") {
            self.findings.lock().is_versioned = true;
        }
        if matches!(self.purpose, Purpose::Download) {
            return Ok(wire::streamed(reply));
        }
        let reply = self.wire.read(reply).await?;
        match self.purpose {
            Purpose::List => listing::check(self.dialect.traits().listing, reply.body())?,
            Purpose::Whole(_) | Purpose::Part(_) => {
                self.confirmed.store(self.dialect.confirms(&sent, reply.headers()), Ordering::Relaxed);
            }
            // S3 sends the status of a slow request before it knows the outcome.
            _ if reply.body().trim_ascii_start().starts_with(b"<") && listing::check("Error", reply.body()).is_ok() => {
                return Err(Fault::Reply(Reply::new(reply.status(), reply.headers(), reply.body())).into());
            }
            _ => {}
        }
        Ok(reply.map(Into::into))
    }
}

impl fmt::Debug for Exchange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Exchange")
    }
}

impl HttpConnector for Exchange {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for Exchange {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        self.run(request).await.map_err(wire::carry)
    }
}

/// The headers for those settings that are given.
pub(super) fn headers<const N: usize>(settings: [(&'static str, &Option<String>); N]) -> Result<HeaderMap, Cause> {
    let given = settings.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
    let header = |(name, value): (&'static str, &String)| match value.bytes().all(|byte| byte.is_ascii_graphic()) {
        true => Ok((HeaderName::from_static(name), HeaderValue::try_from(value)?)),
        false => Err(format!("the setting for {name} must be ASCII without spaces").into()),
    };
    given.map(header).collect()
}

pub(super) fn base64(prefix: &str, digest: &[u8]) -> Result<HeaderValue, Cause> {
    Ok(format!("{prefix}{}", BASE64_STANDARD.encode(digest)).try_into()?)
}

/// Whether the reply has a header of the request, with the same value.
pub(super) fn echoes(name: &str, sent: &HeaderMap, reply: &HeaderMap) -> bool {
    sent.get(name).is_some_and(|value| reply.get(name) == Some(value))
}
