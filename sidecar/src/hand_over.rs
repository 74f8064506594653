//! Lets the server's `preStop` hook ask the sidecar to pass the primary's role on.
//!
//! A native sidecar is signalled only after the server has gone, which is too late. The hook connects to a socket that
//! only the pod's containers can reach, and the sidecar closes the connection when it is done.

use std::path::{Path, PathBuf};
use std::time::Duration;

use perdure_api::contract::pod::RUN_DIR;
use perdure_runtime::file::FileError;
use tokio::io::AsyncReadExt;
use tokio::net::{UnixListener, UnixStream};
use tracing::warn;

use crate::Error;
use crate::failover::Role;

const TIMEOUT: Duration = Duration::from_secs(30);

fn socket() -> PathBuf {
    Path::new(RUN_DIR).join("hand-over.sock")
}

pub(crate) fn serve(role: Role) -> Result<(), Error> {
    // If an earlier sidecar's socket cannot be removed, binding says so.
    let _ = std::fs::remove_file(socket());
    let listener = UnixListener::bind(socket()).map_err(Error::Control)?;
    tokio::spawn(async move {
        loop {
            match listener.accept().await {
                Ok(_hook) => role.hand_over().await,
                Err(error) => {
                    warn!("cannot accept the preStop hook: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
    });
    Ok(())
}

/// What the hook runs.
pub async fn ask() -> Result<(), FileError> {
    let exchange = async { UnixStream::connect(socket()).await?.read_to_end(&mut Vec::new()).await };
    let outcome = tokio::time::timeout(TIMEOUT, exchange).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
    outcome.map(drop).map_err(FileError::of("ask the sidecar at", &socket()))
}
