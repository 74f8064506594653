//! `perdure-sidecar attach`, through which a person's console reaches the server.

use perdure_api::contract::pod::{CONFIG_FILE, SOCKET_FILE};
use perdure_control::client::ClientError;
use tokio::io::{copy, split, stdin, stdout};

use crate::server::Access;

/// Joins the standard streams to this pod's server, until either end closes. The password stays in the pod.
pub async fn attach() -> Result<(), ClientError> {
    let connection = Access::beside(CONFIG_FILE.as_ref(), SOCKET_FILE.as_ref()).connect().await?;
    let (mut replies, mut requests) = split(connection.into_stream());
    let (mut input, mut output) = (stdin(), stdout());
    let copied = tokio::select! {
        copied = copy(&mut input, &mut requests) => copied,
        copied = copy(&mut replies, &mut output) => copied,
    };
    copied.map(drop).map_err(ClientError::Down)
}
