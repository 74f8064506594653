//! Finds the other sidecars of the cache, and calls them.
//!
//! They are called by address, not by name: DNS may be on the node that was just lost, and remembers a pod's old
//! address for longer than a failover may take.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use perdure_api::contract::pod::CONTROL_PORT;
use perdure_api::contract::role::PEER_PATH;
use perdure_election::timing::CALL_TIMEOUT;
use perdure_election::{Hello, Member, Reply};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{Shared, lock};
use crate::Backoff;

/// A confirmation must get through while the API server hangs, so it is not waited for long.
const LOOKUP_PATIENCE: Duration = Duration::from_millis(400);
const LOOKUP_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_LOOKUP_PAUSE: Duration = Duration::from_secs(8);

/// The body of [`PEER_PATH`].
#[derive(Serialize, Deserialize)]
pub struct Greeting {
    /// The sender's, if it knows it.
    pub address: Option<IpAddr>,
    pub hello: Hello,
}

#[derive(Default)]
pub struct Addresses {
    known: Mutex<BTreeMap<Member, Entry>>,
    http: OnceLock<Option<reqwest::Client>>,
}

struct Entry {
    address: Option<IpAddr>,
    /// The last call to it failed, or reached someone else.
    doubted: bool,
    next_lookup: Instant,
    backoff: Backoff,
}

impl Default for Entry {
    fn default() -> Self {
        let backoff = Backoff::new(2 * LOOKUP_INTERVAL, LONGEST_LOOKUP_PAUSE);
        Self { address: None, doubted: false, next_lookup: Instant::now(), backoff }
    }
}

impl Addresses {
    pub fn learn(&self, member: Member, address: IpAddr) {
        let mut known = lock(&self.known);
        known.values_mut().filter(|entry| entry.address == Some(address)).for_each(|entry| entry.address = None);
        let entry = known.entry(member).or_default();
        (entry.address, entry.doubted) = (Some(address), false);
    }

    pub fn member_at(&self, address: IpAddr) -> Option<Member> {
        lock(&self.known).iter().find(|(_, entry)| entry.address == Some(address)).map(|(member, _)| *member)
    }

    pub fn known(&self, member: Member) -> Option<IpAddr> {
        lock(&self.known).get(&member)?.address
    }

    fn doubt(&self, member: Member, doubted: bool) {
        lock(&self.known).entry(member).or_default().doubted = doubted;
    }

    /// Whether to ask the API server now. Until [`Self::end_lookup`], the call counts as failed.
    fn begin_lookup(&self, member: Member) -> bool {
        let mut known = lock(&self.known);
        let entry = known.entry(member).or_default();
        let due = (entry.doubted || entry.address.is_none()) && Instant::now() >= entry.next_lookup;
        if due {
            entry.next_lookup = Instant::now() + entry.backoff.pause();
        }
        due
    }

    /// The API server has answered, if only that there is no such pod.
    fn end_lookup(&self, member: Member) {
        let mut known = lock(&self.known);
        let entry = known.entry(member).or_default();
        entry.backoff.reset();
        entry.next_lookup = Instant::now() + LOOKUP_INTERVAL;
    }
}

async fn find(shared: &Shared, member: Member) -> Option<IpAddr> {
    let pod = shared.site.pod.as_ref()?;
    if shared.peers.begin_lookup(member) {
        let pods = Api::<Pod>::namespaced(pod.client.clone(), &pod.namespace);
        let first = shared.peers.known(member).is_none() && member != shared.me;
        let patience = if first { Duration::from_millis(CALL_TIMEOUT) } else { LOOKUP_PATIENCE };
        if let Ok(Ok(found)) = timeout(patience, pods.get_opt(&shared.pod_name(member))).await {
            shared.peers.end_lookup(member);
            let status = found
                .and_then(|pod| pod.status)
                .filter(|status| matches!(status.phase.as_deref(), Some("Pending" | "Running")));
            if let Some(address) = status.and_then(|status| status.pod_ip?.parse().ok()) {
                shared.peers.learn(member, address);
            }
        }
    }
    shared.peers.known(member)
}

/// `None` for any failure.
pub async fn post<T: DeserializeOwned>(shared: &Shared, to: Member, path: &str, body: &impl Serialize) -> Option<T> {
    // Plain HTTP, so it needs none of the system's certificates.
    let build = || reqwest::Client::builder().no_proxy().tls_certs_only([]).build().ok();
    let http = shared.peers.http.get_or_init(build).as_ref()?;
    let address = SocketAddr::new(find(shared, to).await?, CONTROL_PORT);
    let token = shared.inputs.borrow().control_token.clone().unwrap_or_default();
    let request = http.post(format!("http://{address}{path}")).bearer_auth(token).json(body);
    request.send().await.ok()?.error_for_status().ok()?.json().await.ok()
}

pub async fn greet(shared: &Shared, member: Member, hello: Hello) -> Option<Reply> {
    let exchange = async {
        let greeting = Greeting { address: find(shared, shared.me).await, hello };
        post::<Reply>(shared, member, PEER_PATH, &greeting).await
    };
    let reply = timeout(Duration::from_millis(CALL_TIMEOUT), exchange).await.ok().flatten();
    shared.peers.doubt(member, reply.is_none_or(|reply| reply.report.member != member));
    reply
}
