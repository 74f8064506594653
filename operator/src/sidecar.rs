//! The client of the sidecars' control routes.

use std::error::Error;
use std::net::SocketAddr;
use std::time::Duration;

use axum::http::{Method, Request, StatusCode, header};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use kube::ResourceExt;
use perdure_api::contract::control::{self, BackupRequest, BackupRun, Status};
use perdure_api::contract::pod::CONTROL_PORT;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::names;
use crate::watched::Watched;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, thiserror::Error)]
pub enum SidecarError {
    #[error("the sidecar does not answer on port {CONTROL_PORT}: {0}")]
    Unreachable(String),
    #[error("the sidecar answered {0}: {1}")]
    Refused(StatusCode, String),
}

/// Where a cache's sidecar listens, and the token that it wants.
pub struct Endpoint {
    address: SocketAddr,
    token: String,
}

impl Endpoint {
    /// `None` until the cache's pod has an address, and once it has ended, when another pod may have that address.
    pub fn of(watched: &Watched, namespace: &str, cache: &str) -> Option<Self> {
        let pod = watched.pods.get(namespace, &names::pod(cache))?;
        let alive = pod.status.as_ref().filter(|status| matches!(status.phase.as_deref(), Some("Pending" | "Running")));
        let address = SocketAddr::new(alive?.pod_ip.as_ref()?.parse().ok()?, CONTROL_PORT);
        let secret = watched.secrets.get(&pod.namespace()?, &names::control_secret(cache))?;
        let token = String::from_utf8(secret.data.as_ref()?.get(names::TOKEN_KEY)?.0.clone()).ok()?;
        Some(Self { address, token })
    }
}

pub struct Sidecars(Client<HttpConnector, Full<Bytes>>);

impl Sidecars {
    /// Calls are seconds apart, so no connection is kept.
    pub fn new() -> Self {
        Self(Client::builder(TokioExecutor::new()).pool_max_idle_per_host(0).build_http())
    }

    pub async fn status(&self, endpoint: &Endpoint) -> Result<Status, SidecarError> {
        self.call(endpoint, Method::GET, control::STATUS_PATH, Bytes::new()).await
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
        let exchange = async {
            let request = Request::builder()
                .method(method)
                .uri(format!("http://{}{path}", endpoint.address))
                .header(header::AUTHORIZATION, format!("Bearer {}", endpoint.token))
                .header(header::CONTENT_TYPE, "application/json")
                .body(Full::new(body))?;
            let (head, body) = self.0.request(request).await?.into_parts();
            let body = Limited::new(body, MAX_ANSWER_BYTES).collect().await?.to_bytes();
            Ok::<_, Box<dyn Error + Send + Sync>>((head.status, body))
        };
        match tokio::time::timeout(TIMEOUT, exchange).await {
            Err(_) => Err(SidecarError::Unreachable("timed out; a NetworkPolicy must let the operator in".into())),
            Ok(Err(error)) => Err(SidecarError::Unreachable(root_cause(&*error))),
            Ok(Ok((status, body))) if status.is_success() => {
                serde_json::from_slice(&body).map_err(|error| SidecarError::Refused(status, error.to_string()))
            }
            Ok(Ok((status, body))) => Err(SidecarError::Refused(status, String::from_utf8_lossy(&body).into_owned())),
        }
    }
}

fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
