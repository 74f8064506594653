//! A client for the sidecar of the local cache whose data directory is the working directory.

use std::time::Duration;

use anyhow::Result;
use http_body_util::BodyExt;
use hyper::body::Bytes;
use hyper::{Method, Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use perdure_api::contract::control::{STATUS_PATH, Status};
use perdure_sidecar::local::CONTROL_SOCKET;
use tokio::net::UnixStream;

const PATIENCE: Duration = Duration::from_secs(10);

/// An error means that the sidecar does not answer.
pub async fn call(method: Method, path: &str, json: String) -> Result<(StatusCode, Bytes)> {
    let exchange = async {
        let stream = UnixStream::connect(CONTROL_SOCKET).await?;
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let request = Request::builder().method(method).uri(path).header(header::HOST, "localhost");
        let response =
            sender.send_request(request.header(header::CONTENT_TYPE, "application/json").body(json)?).await?;
        Ok((response.status(), response.collect().await?.to_bytes()))
    };
    tokio::time::timeout(PATIENCE, exchange).await?
}

pub async fn probe(path: &str) -> bool {
    call(Method::GET, path, String::new()).await.is_ok_and(|(status, _)| status.is_success())
}

pub async fn status() -> Option<Status> {
    serde_json::from_slice(&call(Method::GET, STATUS_PATH, String::new()).await.ok()?.1).ok()
}
