//! The client of a sidecar's control routes, for the operator and for other sidecars.
//!
//! Requests and answers are signed with the pod's key. Whoever has the pod's address by now learns no secret from a call,
//! and its answer is not believed.

use std::error::Error;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::control::{self, BackupRequest, BackupRun, Status};
use super::pod::CONTROL_PORT;
use super::role::{SWITCHOVER_PATH, Switchover, SwitchoverRequest};
use super::signature::{self, PodKey};

const TIMEOUT: Duration = Duration::from_secs(5);
/// The sidecar gives up after 15 s.
const SWITCHOVER_TIMEOUT: Duration = Duration::from_secs(20);
/// Kubernetes takes most of a minute to find that a node is down.
const TIMED_OUT: &str = "timed out; its node may be down, or a NetworkPolicy or a mesh may keep the operator out";
const MAX_ANSWER_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, thiserror::Error)]
pub enum SidecarError {
    #[error("the sidecar does not answer on port {CONTROL_PORT}: {0}")]
    Unreachable(String),
    #[error("the sidecar answered {0}: {1}")]
    Refused(StatusCode, String),
    #[error("the sidecar's answer is not signed with its pod's key; if spec.image is set, it must be of this version")]
    Unsigned,
}

/// Where a pod's sidecar listens, and the key that it has.
pub struct Endpoint {
    pub address: SocketAddr,
    pub key: PodKey,
}

pub struct Sidecars(Client<HttpConnector, Full<Bytes>>);

impl Sidecars {
    /// It keeps up to this many idle connections to each pod.
    pub fn new(idle_connections: usize) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        Self(Client::builder(TokioExecutor::new()).pool_max_idle_per_host(idle_connections).build(connector))
    }

    pub async fn status(&self, endpoint: &Endpoint) -> Result<Status, SidecarError> {
        self.call(endpoint, Method::GET, control::STATUS_PATH, Bytes::new()).await
    }

    /// Asks the primary to hand over to one of `to`.
    pub async fn switch_over(&self, endpoint: &Endpoint, to: Vec<String>) -> Result<Switchover, SidecarError> {
        self.post(endpoint, SWITCHOVER_PATH, &SwitchoverRequest { to }).await
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        endpoint: &Endpoint,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, SidecarError> {
        self.call(endpoint, Method::POST, path, json!(body).to_string().into()).await
    }

    /// Starts the backup `id`, or reports on it.
    pub async fn backup(
        &self,
        endpoint: &Endpoint,
        id: &str,
        request: &BackupRequest,
    ) -> Result<BackupRun, SidecarError> {
        self.call(endpoint, Method::PUT, &control::backup_path(id), json!(request).to_string().into()).await
    }

    async fn call<T: DeserializeOwned>(
        &self,
        endpoint: &Endpoint,
        method: Method,
        path: &str,
        body: Bytes,
    ) -> Result<T, SidecarError> {
        let signed = endpoint.key.sign_request(method.as_str(), path, &body);
        let exchange = async {
            let request = Request::builder()
                .method(method)
                .uri(format!("http://{}{path}", endpoint.address))
                .header(signature::HEADER, &signed)
                .header(header::CONTENT_TYPE, "application/json")
                .body(Full::new(body))?;
            let (head, body) = self.0.request(request).await?.into_parts();
            let body = Limited::new(body, MAX_ANSWER_BYTES).collect().await?.to_bytes();
            let given = head.headers.get(signature::HEADER).map(|value| value.as_bytes());
            let expected = endpoint.key.sign_answer(&signed, head.status.as_u16(), &body);
            Ok::<_, Box<dyn Error + Send + Sync>>(signature::matches(given, &expected).then_some((head.status, body)))
        };
        let limit = if path == SWITCHOVER_PATH { SWITCHOVER_TIMEOUT } else { TIMEOUT };
        match tokio::time::timeout(limit, exchange).await {
            Err(_) => Err(SidecarError::Unreachable(TIMED_OUT.into())),
            Ok(Err(error)) => Err(SidecarError::Unreachable(root_cause(&*error))),
            Ok(Ok(None)) => Err(SidecarError::Unsigned),
            Ok(Ok(Some((status, body)))) if status.is_success() => {
                serde_json::from_slice(&body).map_err(|error| SidecarError::Refused(status, error.to_string()))
            }
            Ok(Ok(Some((status, body)))) => {
                Err(SidecarError::Refused(status, String::from_utf8_lossy(&body).into_owned()))
            }
        }
    }
}

fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
