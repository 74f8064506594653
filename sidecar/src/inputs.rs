//! What a sidecar is told by its surroundings, be they a pod or a manifest file.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use perdure_api::contract::settings::Settings;
use perdure_api::contract::signature::{PodAddress, PodKey};
use perdure_restore::targets::Resolver;

/// What is fixed for the life of the process.
pub struct Site {
    pub data_dir: PathBuf,
    pub config_file: PathBuf,
    pub socket_file: PathBuf,
    /// `None` means every address.
    pub bind: Option<IpAddr>,
    pub port: u16,
    /// `None` without Kubernetes.
    pub pod: Option<Pod>,
}

/// The pod that the sidecar runs in.
#[derive(Clone)]
pub struct Pod {
    pub name: String,
    pub namespace: String,
    pub address: PodAddress,
    pub client: kube::Client,
}

/// What may change at any time. No `Debug`: it holds secrets.
#[derive(Clone)]
pub struct Inputs {
    pub settings: Settings,
    pub password: Option<String>,
    /// `None` where file permissions guard the control routes.
    pub control_token: Option<String>,
    pub resolver: Arc<dyn Resolver>,
    /// Why newer inputs than these cannot be read.
    pub error: Option<String>,
}

impl Inputs {
    /// `None` without Kubernetes.
    pub fn key_of(&self, pod: &PodAddress) -> Option<PodKey> {
        Some(PodKey::new(self.control_token.as_ref()?, pod))
    }

    pub fn own_key(&self, site: &Site) -> Option<PodKey> {
        self.key_of(&site.pod.as_ref()?.address)
    }
}
