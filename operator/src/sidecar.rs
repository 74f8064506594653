//! Where a pod's sidecar is reached.

use std::net::SocketAddr;

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use perdure_api::contract::client::Endpoint;
use perdure_api::contract::pod::CONTROL_PORT;
use perdure_api::contract::signature::{PodAddress, PodKey};

use crate::informers::Informers;
use crate::names;

/// `None` until the pod has an address, and once it has ended, when another pod may have that address.
pub fn endpoint_of(informers: &Informers, pod: &Pod) -> Option<Endpoint> {
    let alive = pod.status.as_ref().filter(|status| matches!(status.phase.as_deref(), Some("Pending" | "Running")));
    let address = SocketAddr::new(alive?.pod_ip.as_ref()?.parse().ok()?, CONTROL_PORT);
    let secret = informers.secrets.get(&pod.namespace()?, &names::control_secret(names::cache_of(&pod.metadata)?))?;
    let token = String::from_utf8(secret.data.as_ref()?.get(names::TOKEN_KEY)?.0.clone()).ok()?;
    Some(Endpoint { address, key: PodKey::new(&token, &PodAddress { uid: pod.uid()?, ip: address.ip() }) })
}
