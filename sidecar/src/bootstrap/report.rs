//! Keeps the report of what was done about an empty volume on that volume.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use perdure_api::contract::backups::RestoreReport;
use perdure_api::contract::control::ServerState;
use perdure_archive::PRIVATE_DIR;
use perdure_control::client::Client;
use perdure_runtime::file;
use tokio::sync::watch;
use tracing::{info, warn};

use crate::Error;
use crate::server::{Access, Observed, ServerClient};

const REPORT: &str = "restore.json";
/// A report that still lacks the number of expired keys, which only the server can count when there is a log.
const DRAFT: &str = "restore-draft.json";

pub fn read(dir: &Path) -> Option<RestoreReport> {
    load(&path(dir, REPORT))
}

/// Takes the place of any earlier report.
pub fn write(dir: &Path, report: &RestoreReport, is_draft: bool) -> Result<(), Error> {
    let (name, other) = if is_draft { (DRAFT, REPORT) } else { (REPORT, DRAFT) };
    let json = serde_json::to_vec_pretty(report).expect("a report holds only text and numbers");
    file::replace(&path(dir, name), &json)?;
    // It is seldom there.
    let _ = fs::remove_file(path(dir, other));
    Ok(())
}

pub fn remove(dir: &Path) {
    // Either is seldom there.
    let _ = [REPORT, DRAFT].map(|name| fs::remove_file(path(dir, name)));
}

pub fn expired(keys: u64) -> String {
    format!("{keys} {} expired since.", if keys == 1 { "key has" } else { "keys have" })
}

/// Turns a draft into the report, once the server has loaded the data.
pub async fn complete(dir: PathBuf, access: Arc<Access>, mut server: watch::Receiver<Observed>) {
    let Some(mut report) = load(&path(&dir, DRAFT)) else { return };
    let mut client = ServerClient::new(access);
    let fields = loop {
        if server.wait_for(|server| server.state == ServerState::Serving).await.is_err() {
            return;
        }
        match client.info(&["persistence"]).await {
            Ok(fields) if !fields.flag("loading") => break fields,
            _ => tokio::time::sleep(Duration::from_secs(1)).await,
        }
    };
    if let Some(keys) = fields.number("last_load_keys_overdue") {
        info!("of the restored keys, {keys} have expired");
        report.message = format!("{} {}", report.message, expired(keys));
    }
    if let Err(error) = write(&dir, &report, false) {
        warn!("{error}");
    }
}

fn load(path: &Path) -> Option<RestoreReport> {
    serde_json::from_slice(&fs::read(path).ok()?).ok()
}

fn path(dir: &Path, name: &str) -> PathBuf {
    dir.join(PRIVATE_DIR).join(name)
}
