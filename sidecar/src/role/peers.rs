//! Finds the other sidecars of the cache, and calls them.
//!
//! They are called by address, not by name: DNS may be on the node that was just lost, and remembers a pod's old
//! address for longer than a failover may take. Whoever has that address by now learns no secret from a call, and its
//! answer is not believed.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use perdure_api::contract::pod::CONTROL_PORT;
use perdure_api::contract::role::PEER_PATH;
use perdure_api::contract::signature::{self, PodAddress, PodKey};
use perdure_election::timing::CALL_TIMEOUT;
use perdure_election::{Hello, Member, Reply};
use reqwest::header::CONTENT_TYPE;
use reqwest::redirect::Policy;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{Shared, lock};
use crate::Backoff;

/// A confirmation must get through while the API server hangs, so it is not waited for long.
const LOOKUP_PATIENCE: Duration = Duration::from_millis(400);
const LOOKUP_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_LOOKUP_PAUSE: Duration = Duration::from_secs(8);
const MAX_ANSWER_BYTES: u64 = 64 << 10;

/// The body of [`PEER_PATH`].
#[derive(Serialize, Deserialize)]
pub struct Greeting {
    /// The sender's.
    pub address: PodAddress,
    pub hello: Hello,
}

#[derive(Default)]
pub struct Addresses {
    known: Mutex<BTreeMap<Member, Entry>>,
    http: OnceLock<Option<reqwest::Client>>,
}

struct Entry {
    address: Option<PodAddress>,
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

impl Entry {
    fn is_at(&self, ip: IpAddr) -> bool {
        self.address.as_ref().is_some_and(|address| address.ip == ip)
    }
}

impl Addresses {
    pub fn learn(&self, member: Member, address: PodAddress) {
        let mut known = lock(&self.known);
        known.values_mut().filter(|entry| entry.is_at(address.ip)).for_each(|entry| entry.address = None);
        let entry = known.entry(member).or_default();
        (entry.address, entry.doubted) = (Some(address), false);
    }

    pub fn member_at(&self, ip: IpAddr) -> Option<Member> {
        lock(&self.known).iter().find(|(_, entry)| entry.is_at(ip)).map(|(member, _)| *member)
    }

    pub fn known(&self, member: Member) -> Option<PodAddress> {
        lock(&self.known).get(&member)?.address.clone()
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

async fn find(shared: &Shared, member: Member) -> Option<PodAddress> {
    let pod = shared.site.pod.as_ref()?;
    if shared.peers.begin_lookup(member) {
        let pods = Api::<Pod>::namespaced(pod.client.clone(), &pod.namespace);
        let first = shared.peers.known(member).is_none();
        let patience = if first { Duration::from_millis(CALL_TIMEOUT) } else { LOOKUP_PATIENCE };
        if let Ok(Ok(found)) = timeout(patience, pods.get_opt(&shared.pod_name(member))).await {
            shared.peers.end_lookup(member);
            if let Some(address) = found.and_then(address_of) {
                shared.peers.learn(member, address);
            }
        }
    }
    shared.peers.known(member)
}

fn address_of(pod: Pod) -> Option<PodAddress> {
    let status = pod.status.filter(|status| matches!(status.phase.as_deref(), Some("Pending" | "Running")))?;
    Some(PodAddress { uid: pod.metadata.uid?, ip: status.pod_ip?.parse().ok()? })
}

/// `None` for any failure.
pub async fn post<T: DeserializeOwned>(shared: &Shared, to: Member, path: &str, body: &impl Serialize) -> Option<T> {
    // Plain HTTP, so it needs none of the system's certificates.
    let build = || reqwest::Client::builder().no_proxy().redirect(Policy::none()).tls_certs_only([]).build().ok();
    let http = shared.peers.http.get_or_init(build).as_ref()?;
    let address = find(shared, to).await?;
    let key = shared.inputs.borrow().key_of(&address)?;
    exchange(http, SocketAddr::new(address.ip, CONTROL_PORT), &key, path, body).await
}

async fn exchange<T: DeserializeOwned>(
    http: &reqwest::Client,
    address: SocketAddr,
    key: &PodKey,
    path: &str,
    body: &impl Serialize,
) -> Option<T> {
    let body = serde_json::to_vec(body).ok()?;
    let signed = key.sign_request("POST", path, &body);
    let request = http.post(format!("http://{address}{path}"));
    let request = request.header(CONTENT_TYPE, "application/json").header(signature::HEADER, &signed);
    let answer = request.body(body).send().await.ok()?.error_for_status().ok()?;
    answer.content_length().filter(|bytes| *bytes <= MAX_ANSWER_BYTES)?;
    let (status, proof) = (answer.status().as_u16(), answer.headers().get(signature::HEADER)?.clone());
    let body = answer.bytes().await.ok()?;
    let is_genuine = signature::matches(Some(proof.as_bytes()), &key.sign_answer(&signed, status, &body));
    serde_json::from_slice(&body).ok().filter(|_| is_genuine)
}

pub async fn greet(shared: &Shared, member: Member, hello: Hello) -> Option<Reply> {
    let greeting = Greeting { address: shared.site.pod.as_ref()?.address.clone(), hello };
    let call = post::<Reply>(shared, member, PEER_PATH, &greeting);
    let reply = timeout(Duration::from_millis(CALL_TIMEOUT), call).await.ok().flatten();
    shared.peers.doubt(member, reply.is_none_or(|reply| reply.report.member != member));
    reply
}

#[cfg(test)]
mod tests {
    use axum::extract::Request;
    use axum::http::StatusCode;
    use axum::middleware::{Next, from_fn};
    use axum::{Json, Router, routing};
    use tokio::net::TcpListener;
    use tokio::sync::mpsc;

    use super::*;
    use crate::control::answer_signed;

    const TOKEN: &str = "the-control-token";

    fn key_of(uid: &str) -> PodKey {
        PodKey::new(TOKEN, &PodAddress { uid: uid.into(), ip: [127, 0, 0, 1].into() })
    }

    async fn call(peer: Router, uid: &str) -> Option<bool> {
        crate::install_tls_provider();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, peer).into_future());
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        exchange(&http, address, &key_of(uid), PEER_PATH, &"hello").await
    }

    #[tokio::test]
    async fn only_the_pod_that_was_meant_takes_a_call() {
        let guard = async |request: Request, next: Next| {
            answer_signed(&key_of("present"), request, next).await.ok_or(StatusCode::UNAUTHORIZED)
        };
        let peer = Router::new().route(PEER_PATH, routing::post(async || Json(true))).layer(from_fn(guard));
        assert_eq!(call(peer.clone(), "present").await, Some(true));
        assert_eq!(call(peer, "deleted").await, None);
    }

    #[tokio::test]
    async fn whoever_has_a_deleted_pods_address_learns_no_secret_and_is_not_believed() {
        let (sender, mut heard) = mpsc::unbounded_channel();
        let echo = async move |request: Request| {
            sender.send(format!("{:?}", request.headers())).unwrap();
            ([(signature::HEADER, request.headers()[signature::HEADER].clone())], Json(true))
        };
        assert_eq!(call(Router::new().route(PEER_PATH, routing::post(echo)), "deleted").await, None);
        let headers = heard.recv().await.unwrap();
        assert!(!headers.contains(TOKEN) && !headers.contains("authorization"), "{headers}");
    }
}
