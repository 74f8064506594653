//! A client for a sidecar's control routes.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use http_body_util::BodyExt;
use hyper::body::Bytes;
use hyper::{Method, Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use perdure_api::contract::control::{CATALOG_PATH, STATUS_PATH, Status};
use perdure_api::contract::local::CONTROL_SOCKET;
use perdure_api::contract::pod::CONTROL_PORT;
use perdure_api::contract::role::SWITCHOVER_PATH;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::UnixStream;

use crate::cluster::plainly;

const TIMEOUT: Duration = Duration::from_secs(10);
/// For the routes that answer only when their work is done.
const LONG_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub enum Sidecar {
    /// That of the cache whose data directory is the working directory, which the user knows as `dir`.
    Local { dir: PathBuf },
    /// Reached through the API server, so that no NetworkPolicy is in the way.
    Pod { pods: Box<Api<Pod>>, name: String, token: String },
}

impl Sidecar {
    /// An error means that the sidecar does not answer.
    pub async fn call(&self, method: Method, path: &str, json: String) -> Result<(StatusCode, Bytes)> {
        let is_slow = path == SWITCHOVER_PATH || path.starts_with(CATALOG_PATH);
        let request = Request::builder().method(method).uri(path).header(header::HOST, "localhost");
        let request = request.header(header::CONTENT_TYPE, "application/json");
        let answer = async {
            match self {
                Self::Local { .. } => exchange(UnixStream::connect(CONTROL_SOCKET).await?, request.body(json)?).await,
                Self::Pod { pods, name, token } => {
                    let mut tunnel = pods.portforward(name, &[CONTROL_PORT]).await.map_err(plainly)?;
                    let stream = tunnel.take_stream(CONTROL_PORT).context("the port was not forwarded")?;
                    let request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
                    let answer = exchange(stream, request.body(json)?).await;
                    tunnel.abort();
                    answer
                }
            }
        };
        let timeout = if is_slow { LONG_TIMEOUT } else { TIMEOUT };
        let late = |_| Err(anyhow!("no answer in {} s", timeout.as_secs()));
        tokio::time::timeout(timeout, answer).await.unwrap_or_else(late).with_context(|| self.silence())
    }

    /// A refusal is an error too, in the sidecar's words.
    pub async fn demand(&self, method: Method, path: &str, json: String) -> Result<Bytes> {
        let (status, body) = self.call(method, path, json).await?;
        ensure!(
            status != StatusCode::NOT_FOUND || !body.is_empty(),
            "the sidecar is too old for this; restart its pod"
        );
        ensure!(status.is_success(), "{}", String::from_utf8_lossy(&body));
        Ok(body)
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        Ok(serde_json::from_slice(&self.demand(Method::GET, path, String::new()).await?)?)
    }

    pub async fn status(&self) -> Result<Status> {
        self.get(STATUS_PATH).await
    }

    pub async fn passes(&self, probe: &str) -> bool {
        self.demand(Method::GET, probe, String::new()).await.is_ok()
    }

    /// What it means that the sidecar does not answer.
    pub fn silence(&self) -> String {
        match self {
            Self::Local { dir } => format!("no cache is running in {}; start one with `perdure run`", dir.display()),
            Self::Pod { name, .. } => format!("cannot reach the sidecar of {name}"),
        }
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<String>,
) -> Result<(StatusCode, Bytes)> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let response = sender.send_request(request).await?;
    Ok((response.status(), response.collect().await?.to_bytes()))
}
