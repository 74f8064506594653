//! Sends one HTTP request, once. It may take any time, as long as bytes move.
//!
//! object_store's own client is not used: its time limit runs from the start of a request, however the upload goes.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::{Request, Response};
use http_body_util::BodyExt;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody, HttpService,
};
use object_store::{ClientOptions, CredentialProvider, RetryConfig};
use reqwest::redirect::{Action, Attempt, Policy};
use reqwest::{Body, Certificate};
use tokio::time::timeout;

use super::fault::{Fault, Reply};
use super::parts::Part;
use super::retry::Pulse;
use super::{Cause, Connection};

const CONNECT: Duration = Duration::from_secs(30);
/// Each piece that the connection takes is a sign of life.
const PIECE_BYTES: usize = 64 << 10;
/// So much of what the connection has taken may still be in the kernel, which drains it unseen.
const MAX_BUFFERED_BYTES: u64 = 4 << 20;
/// The slowest drain that is waited for, in bytes for each `silence`.
const DRAINED_BYTES: u64 = 2 << 20;
const MAX_DOCUMENT_BYTES: usize = 16 << 20;

#[derive(Clone, Debug)]
pub(super) struct Wire {
    client: reqwest::Client,
    silence: Duration,
    allows_http: bool,
}

impl Wire {
    /// `is_plain` says that no request will use TLS, which saves reading the system's authorities.
    pub(super) fn new(connection: &Connection, is_plain: bool) -> Result<Self, Cause> {
        let silence = connection.limits.silence;
        let authorities = match &connection.ca_pem {
            Some(pem) => {
                let found = Certificate::from_pem_bundle(pem).ok().filter(|all| !all.is_empty());
                found.ok_or("the CA is not a certificate in PEM form")?
            }
            None => Vec::new(),
        };
        let builder = reqwest::Client::builder()
            .user_agent(concat!("perdure/", env!("CARGO_PKG_VERSION")))
            .http1_only()
            .redirect(Policy::custom(follow))
            .connect_timeout(CONNECT.min(silence));
        #[cfg(target_os = "linux")]
        let builder = builder.tcp_user_timeout(silence);
        let builder = if is_plain { builder.tls_certs_only(authorities) } else { builder.tls_certs_merge(authorities) };
        Ok(Self { client: builder.build()?, silence, allows_http: true })
    }

    pub(super) fn with_silence(self, silence: Duration) -> Self {
        Self { silence, ..self }
    }

    /// A `part` takes the place of the request's body. A reply that is no success is an error.
    pub(super) async fn send(&self, request: HttpRequest, part: Option<&Part>) -> Result<reqwest::Response, Cause> {
        if !self.allows_http && request.uri().scheme_str() != Some("https") {
            return Err("credentials are sent only to a token service that uses https".into());
        }
        let ((head, body), pulse) = (request.into_parts(), Pulse::new());
        let body = match part.filter(|part| part.bytes > 0) {
            Some(part) => self.watched(part, pulse.clone()),
            None => body.collect().await?.to_bytes().into(),
        };
        let request = reqwest::Request::try_from(Request::from_parts(head, body)).map_err(broken)?;
        let reply = pulse.watch(self.silence, self.client.execute(request)).await?.map_err(broken)?;
        if reply.status().is_success() {
            return Ok(reply);
        }
        let reply = self.read(reply).await?;
        Err(Fault::Reply(Reply::new(reply.status(), reply.headers(), reply.body())).into())
    }

    fn watched(&self, part: &Part, pulse: Pulse) -> Body {
        let (silence, mut taken) = (self.silence, 0);
        let pieces = part.chunks().map_ok(|chunk| {
            let starts = (0..chunk.len()).step_by(PIECE_BYTES);
            stream::iter(starts.map(move |at| std::io::Result::Ok(chunk.slice(at..chunk.len().min(at + PIECE_BYTES)))))
        });
        Body::wrap_stream(pieces.try_flatten().boxed().inspect_ok(move |piece: &Bytes| {
            taken = MAX_BUFFERED_BYTES.min(taken + piece.len() as u64);
            pulse.beat_for(silence.mul_f64(taken as f64 / DRAINED_BYTES as f64));
        }))
    }

    /// All of a reply that is no object.
    pub(super) async fn read(&self, reply: reqwest::Response) -> Result<Response<Bytes>, Cause> {
        let ((head, mut body), mut document) = (Response::<Body>::from(reply).into_parts(), Vec::new());
        while let Some(frame) = timeout(self.silence, body.frame()).await.map_err(|_| Fault::Silent(self.silence))? {
            document.extend_from_slice(&frame.map_err(broken)?.into_data().unwrap_or_default());
            if document.len() > MAX_DOCUMENT_BYTES {
                return Err(format!("the server's reply has more than {MAX_DOCUMENT_BYTES} bytes").into());
            }
        }
        Ok(Response::from_parts(head, document.into()))
    }

    pub(super) async fn ask(&self, request: HttpRequest) -> Result<Response<Bytes>, Cause> {
        self.read(self.send(request, None).await?).await
    }
}

/// A redirect would take a session token along, so none leads out of TLS.
fn follow(attempt: Attempt<'_>) -> Action {
    match attempt.previous().iter().any(|url| url.scheme() == "https") && attempt.url().scheme() != "https" {
        true => attempt.stop(),
        false => Policy::default().redirect(attempt),
    }
}

fn broken(error: reqwest::Error) -> Fault {
    let text = if error.is_timeout() { "the connection timed out: " } else { "" };
    Fault::Broken(format!("{text}{}", Fault::broken(&error.without_url())))
}

/// A reply whose body is passed on as it comes.
pub(super) fn streamed(reply: reqwest::Response) -> HttpResponse {
    Response::<Body>::from(reply).map(|body| HttpResponseBody::new(body.map_err(|error| carry(broken(error).into()))))
}

/// Takes an error through object_store, which leaves it among the causes of its own.
pub(super) fn carry(error: Cause) -> HttpError {
    HttpError::new_boxed(HttpErrorKind::Unknown, error)
}

/// Requests are repeated from outside, where each is signed anew and the clock starts at the first failure.
pub(super) fn no_retries() -> RetryConfig {
    RetryConfig { max_retries: 0, ..RetryConfig::default() }
}

/// For object_store's requests to token services.
impl HttpConnector for Wire {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let allows_http = options.get_config_value(&object_store::ClientConfigKey::AllowHttp);
        Ok(HttpClient::new(Self { allows_http: allows_http.as_deref() == Some("true"), ..self.clone() }))
    }
}

#[async_trait]
impl HttpService for Wire {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        Ok(self.ask(request).await.map_err(carry)?.map(Into::into))
    }
}

pub(super) type Provider<C> = Arc<dyn CredentialProvider<Credential = C>>;

/// Makes a token service's failure one that may pass, and one that is not taken for the bucket's answer.
pub(super) fn identity<C: std::fmt::Debug + Send + Sync + 'static>(provider: Provider<C>) -> Provider<C> {
    Arc::new(Identity(provider))
}

#[derive(Debug)]
struct Identity<C>(Provider<C>);

#[async_trait]
impl<C: std::fmt::Debug + Send + Sync> CredentialProvider for Identity<C> {
    type Credential = C;

    async fn get_credential(&self) -> object_store::Result<Arc<C>> {
        self.0.get_credential().await.map_err(|error| {
            let reason = format!("the pod's workload identity gives no token: {}", Fault::broken(&error));
            object_store::Error::Generic { store: "identity", source: Fault::Broken(reason).into() }
        })
    }
}
