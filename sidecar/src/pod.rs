//! The sidecar in a pod: its inputs come from mounted files and from the API server.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::StreamExt;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client};
use perdure_api::SecretData;
use perdure_api::contract::pod::{
    CONFIG_FILE, CONFIG_MAP_VAR, CONTROL_PORT, DATA_DIR, NAMESPACE_VAR, PASSWORD_FILE, POD_IP_VAR, POD_UID_VAR,
    SERVER_PORT, SETTINGS_FILE, SETTINGS_KEY, SOCKET_FILE, TOKEN_FILE, claim_dir,
};
use perdure_api::contract::settings::Settings;
use perdure_api::contract::signature::PodAddress;
use perdure_api::password::PasswordError;
use perdure_restore::RestoreError;
use perdure_restore::targets::Resolver;
use perdure_runtime::file::FileError;
use perdure_runtime::{StopSignals, logging};
use tokio::net::TcpListener;
use tokio::sync::{Mutex, watch};
use tokio::time::timeout;
use tracing::warn;

use crate::inputs::{Inputs, Pod, Site};
use crate::lifecycle::Ports;
use crate::{Error, lifecycle};

const POLL: Duration = Duration::from_secs(2);
/// How long the API server is waited for where there is an answer from before to fall back on.
const API_TIMEOUT: Duration = Duration::from_secs(5);

/// Returns after SIGTERM or SIGINT.
pub async fn run() -> Result<(), Error> {
    let signals = StopSignals::listen().map_err(Error::Signals)?;
    let (client, namespace) = connect()?;
    let config_map = variable(CONFIG_MAP_VAR)?;
    let config_maps = Api::<ConfigMap>::namespaced(client.clone(), &namespace);
    let resolver = Arc::new(Cluster::new(client.clone(), &namespace));
    let ip = variable(POD_IP_VAR)?.parse().map_err(not_in_a_pod)?;
    let address = PodAddress { uid: variable(POD_UID_VAR)?, ip };
    let pod = Some(Pod { name: variable("HOSTNAME")?, namespace, address, client });

    let Mounted { settings, password, token } = Mounted::read()?;
    logging::set_format(settings.log_format);
    let first = Inputs { settings, password, control_token: Some(token), resolver, error: None };
    let (sender, inputs) = watch::channel(first);
    // The mounted copy can be a minute old, and older settings must not undo newer ones after a restart.
    if let Ok(Ok(current)) = timeout(API_TIMEOUT, config_maps.get(&config_map)).await {
        take_config_map(&current, &sender);
    }
    tokio::spawn(follow_config_map(config_maps, config_map, sender.clone()));
    tokio::spawn(follow_files(sender));

    // The first takes IPv4 as well, where the pod has IPv6 at all.
    let addresses = [IpAddr::from(Ipv6Addr::UNSPECIFIED), Ipv4Addr::UNSPECIFIED.into()];
    let addresses = addresses.map(|address| std::net::SocketAddr::new(address, CONTROL_PORT));
    let listener = TcpListener::bind(&addresses[..]).await.map_err(Error::Control)?;
    let (data_dir, config_file, socket_file) = (DATA_DIR.into(), CONFIG_FILE.into(), SOCKET_FILE.into());
    let site = Site { data_dir, config_file, socket_file, bind: None, port: SERVER_PORT, pod };
    lifecycle::run(site, inputs, Ports { control: listener, metrics: None }, signals).await
}

/// The settings and the Secrets of a Job that runs with a cache's service account and mounted settings.
pub async fn job_inputs() -> Result<(Settings, Arc<dyn Resolver>), Error> {
    let (client, namespace) = connect()?;
    Ok((mounted_settings()?, Arc::new(Cluster::new(client, &namespace))))
}

fn variable(name: &str) -> Result<String, Error> {
    std::env::var(name).map_err(|_| not_in_a_pod(format!("{name} is not set")))
}

fn connect() -> Result<(Client, String), Error> {
    let namespace = variable(NAMESPACE_VAR)?;
    let mut config = kube::Config::incluster().map_err(not_in_a_pod)?;
    // Its retries begin at 5 ms, and would begin anew with each of our calls. Every caller backs off by itself.
    config.default_retry = false;
    Ok((Client::try_from(config).map_err(not_in_a_pod)?, namespace))
}

fn mounted_settings() -> Result<Settings, Error> {
    let path = Path::new(SETTINGS_FILE);
    let json = std::fs::read(path).map_err(FileError::of("read", path))?;
    Ok(serde_json::from_slice(&json).map_err(|error| RestoreError::input(path, error))?)
}

fn not_in_a_pod(reason: impl std::fmt::Display) -> Error {
    Error::OutOfReach(format!("this is not a cache's pod ({reason}); without a cluster, use `perdure run`"))
}

struct Mounted {
    settings: Settings,
    password: Option<String>,
    token: String,
}

impl Mounted {
    fn read() -> Result<Self, Error> {
        let secret = |path: &str| {
            let bytes = std::fs::read(path).map_err(FileError::of("read", path.as_ref()))?;
            match perdure_api::password::read(Some(&bytes)) {
                Ok(text) => Ok(Some(text.to_owned())),
                Err(PasswordError::Missing) => Ok(None),
                Err(error) => Err(RestoreError::input(path.as_ref(), format!("its Secret {error}"))),
            }
        };
        let token = secret(TOKEN_FILE)?.ok_or_else(|| RestoreError::input(TOKEN_FILE.as_ref(), "it is empty"))?;
        Ok(Self { settings: mounted_settings()?, password: secret(PASSWORD_FILE)?, token })
    }
}

async fn follow_files(sender: watch::Sender<Inputs>) {
    let mut last_error = None;
    loop {
        tokio::time::sleep(POLL).await;
        match Mounted::read() {
            Ok(Mounted { settings, password, token }) => {
                last_error = None;
                sender.send_if_modified(|inputs| {
                    let newer =
                        settings.cache == inputs.settings.cache && settings.generation > inputs.settings.generation;
                    if newer {
                        (inputs.settings, inputs.error) = (settings, None);
                    }
                    let changed = set(&mut inputs.password, password) | set(&mut inputs.control_token, Some(token));
                    newer || changed
                });
            }
            Err(error) if set(&mut last_error, Some(error.to_string())) => warn!("{error}"),
            Err(_) => {}
        }
    }
}

async fn follow_config_map(api: Api<ConfigMap>, name: String, sender: watch::Sender<Inputs>) {
    let only_ours = watcher::Config::default().fields(&format!("metadata.name={name}"));
    let mut versions = watcher(api, only_ours).default_backoff().applied_objects().boxed();
    while let Some(version) = versions.next().await {
        match version {
            Ok(config_map) => take_config_map(&config_map, &sender),
            Err(error) => warn!("cannot watch ConfigMap {name}: {error}"),
        }
    }
}

fn take_config_map(config_map: &ConfigMap, sender: &watch::Sender<Inputs>) {
    let json = config_map.data.as_ref().and_then(|data| data.get(SETTINGS_KEY));
    let settings = serde_json::from_str::<Settings>(json.map_or("", String::as_str));
    sender.send_if_modified(|inputs| match settings {
        Ok(settings) => set(&mut inputs.settings, settings) | set(&mut inputs.error, None),
        Err(error) => set(&mut inputs.error, Some(format!("the ConfigMap's {SETTINGS_KEY} cannot be read: {error}"))),
    });
}

/// Assigns, and says whether that changed anything.
fn set<T: PartialEq>(place: &mut T, value: T) -> bool {
    std::mem::replace(place, value) != *place
}

struct Cluster {
    secrets: Api<Secret>,
    /// What each Secret held last, so that backups go on while the API server is down.
    known: Mutex<BTreeMap<String, SecretData>>,
}

impl Cluster {
    fn new(client: Client, namespace: &str) -> Self {
        Self { secrets: Api::namespaced(client, namespace), known: Mutex::default() }
    }
}

#[async_trait]
impl Resolver for Cluster {
    async fn secret(&self, name: &str) -> Result<SecretData, RestoreError> {
        let refuse = |problem| RestoreError::Secret { name: name.to_owned(), problem };
        let outage = match timeout(API_TIMEOUT, self.secrets.get(name)).await {
            Ok(Ok(secret)) => {
                let data: SecretData = secret.data.into_iter().flatten().map(|(key, value)| (key, value.0)).collect();
                self.known.lock().await.insert(name.to_owned(), data.clone());
                return Ok(data);
            }
            Ok(Err(kube::Error::Api(status))) if status.code == 404 => {
                self.known.lock().await.remove(name);
                return Err(refuse("does not exist in the cache's namespace".to_owned()));
            }
            Ok(Err(kube::Error::Api(status))) => status.message,
            Ok(Err(error)) => error.to_string(),
            Err(_) => "the API server does not answer".to_owned(),
        };
        self.known.lock().await.get(name).cloned().ok_or_else(|| refuse(format!("cannot be read: {outage}")))
    }

    fn claim(&self, name: &str) -> Result<PathBuf, RestoreError> {
        let dir = claim_dir(name);
        // Only the folder above it is read, since any call on a network file system that hangs would stop this thread.
        let mut mount_points = dir.parent().and_then(|above| above.read_dir().ok()).into_iter().flatten().flatten();
        if !mount_points.any(|entry| entry.file_name() == name) {
            return Err(RestoreError::OutOfReach(format!("claim {name} is not mounted until the pod restarts")));
        }
        Ok(dir)
    }

    fn directory(&self, _: &Path) -> Result<PathBuf, RestoreError> {
        Err(RestoreError::OutOfReach("volume.path is for `perdure run` only".to_owned()))
    }
}
