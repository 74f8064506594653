//! The sidecar without Kubernetes: its inputs come from a manifest file, and its own files live in the data directory.

use std::fs;
use std::fs::{File, TryLockError};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use perdure_api::contract::local::{CONFIG_FILE, CONTROL_SOCKET, SERVER_SOCKET};
use perdure_api::contract::settings::Location;
use perdure_restore::ManifestFile;
use perdure_runtime::file::FileError;
use perdure_runtime::{StopSignals, logging};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::{mpsc, watch};
use tracing::{info, warn};

use crate::inputs::{Inputs, Site};
use crate::lifecycle::Ports;
use crate::{Error, lifecycle};

const DIRECTORY_TIMEOUT: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(250);

/// Returns after SIGTERM or SIGINT. It changes the working directory.
pub async fn run(manifest: &Path, dir: &Path, port: u16, metrics: Option<SocketAddr>) -> Result<(), Error> {
    let signals = StopSignals::listen().map_err(Error::Signals)?;
    let manifest = std::path::absolute(manifest).map_err(FileError::of("find", manifest))?;
    let data_dir = std::path::absolute(dir).map_err(FileError::of("find", dir))?;
    let content = ManifestFile::read(&manifest)?;
    let (sender, inputs) = watch::channel(to_inputs(&manifest, &content, 1, &data_dir).await?);

    let private = perdure_archive::make_private_dir(&data_dir)?;
    let lock = File::open(&private).map_err(FileError::of("open", &private))?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => Error::AlreadyManaged(data_dir.clone()),
        TryLockError::Error(cause) => FileError::of("lock", &private)(cause).into(),
    })?;
    std::env::set_current_dir(&data_dir).map_err(FileError::of("enter", &data_dir))?;
    // If an earlier sidecar's socket cannot be removed, binding says so.
    let _ = fs::remove_file(CONTROL_SOCKET);
    let listener = UnixListener::bind(CONTROL_SOCKET).map_err(Error::Control)?;
    let metrics = match metrics {
        Some(address) => Some(TcpListener::bind(address).await.map_err(|error| Error::Metrics(address, error))?),
        None => None,
    };

    tokio::spawn(follow(manifest, content, data_dir.clone(), sender));
    let (config_file, socket_file) = (CONFIG_FILE.into(), SERVER_SOCKET.into());
    let site = Site { data_dir, config_file, socket_file, bind: Some(Ipv4Addr::LOCALHOST.into()), port, pod: None };
    lifecycle::run(site, inputs, Ports { control: listener, metrics }, signals).await
}

async fn to_inputs(path: &Path, content: &[u8], generation: i64, data_dir: &Path) -> Result<Inputs, Error> {
    let manifest = ManifestFile::parse(path, content)?;
    let password = manifest.password()?;
    let mut settings = manifest.settings().clone();
    settings.generation = generation;
    logging::set_format(settings.log_format);
    make_directories(&manifest, data_dir).await;
    let instances = std::mem::take(&mut settings.replication).instances;
    if instances > 1 {
        warn!("spec.instances is {instances}, but replicas need a cluster: this is one instance, with no failover");
    }
    Ok(Inputs { settings, password, control_token: None, resolver: Arc::new(manifest), error: None })
}

/// Only when a manifest is read: a directory that goes away later is an error of its target, not an empty archive.
async fn make_directories(manifest: &ManifestFile, data_dir: &Path) {
    let (running, mut all_done) = mpsc::channel::<()>(1);
    for target in &manifest.settings().targets {
        let Location::Directory { path } = &target.location else { continue };
        let (name, path, data_dir) = (target.name.clone(), manifest.resolve(path), data_dir.to_owned());
        let running = running.clone();
        // A network file system may hang for good, and keep its thread.
        std::thread::spawn(move || {
            make_directory(&name, &path, &data_dir);
            drop(running);
        });
    }
    drop(running);
    if tokio::time::timeout(DIRECTORY_TIMEOUT, all_done.recv()).await.is_err() {
        warn!("the directory of a target does not answer; going on without it");
    }
}

fn make_directory(target: &str, path: &Path, data_dir: &Path) {
    if !path.exists() {
        match fs::create_dir_all(path) {
            Ok(()) => info!("target {target}: created {}", path.display()),
            Err(error) => warn!("target {target}: cannot create {}: {error}", path.display()),
        }
    }
    if path.canonicalize().is_ok_and(|path| data_dir.canonicalize().is_ok_and(|dir| path.starts_with(dir))) {
        warn!("target {target} is inside the data directory, and would be lost with it");
    }
}

/// Takes an edit once two reads in a row agree, because half a file may be a valid manifest with other settings.
async fn follow(path: PathBuf, first: Vec<u8>, data_dir: PathBuf, sender: watch::Sender<Inputs>) {
    let mut taken = Ok(first);
    let mut previous = taken.clone();
    loop {
        tokio::time::sleep(POLL).await;
        let content = ManifestFile::read(&path).map_err(|error| error.to_string());
        if content == previous && content != taken {
            taken = content.clone();
            let generation = sender.borrow().settings.generation + 1;
            let parsed = match &content {
                Ok(bytes) => to_inputs(&path, bytes, generation, &data_dir).await.map_err(|error| error.to_string()),
                Err(error) => Err(error.clone()),
            };
            match parsed {
                Ok(inputs) => {
                    info!("the manifest has changed");
                    sender.send_replace(inputs);
                }
                Err(error) => {
                    warn!("keeping the previous settings: {error}");
                    sender.send_modify(|inputs| inputs.error = Some(error));
                }
            }
        }
        previous = content;
    }
}
