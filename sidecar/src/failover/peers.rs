//! Finds the other sidecars of the cache, and calls them.
//!
//! They are called by address, not by name: DNS may be on the node that was just lost, and remembers a pod's old
//! address for longer than a failover may take.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::HeaderValue;
use axum::middleware::Next;
use axum::response::Response;
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use perdure_api::contract::client::{Endpoint, Sidecars};
use perdure_api::contract::pod::CONTROL_PORT;
use perdure_api::contract::role::PEER_PATH;
use perdure_api::contract::signature::{self, PodAddress, PodKey};
use perdure_election::timing::CALL_TIMEOUT;
use perdure_election::{Hello, Member, Reply};
use perdure_runtime::Backoff;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{Shared, lock};

/// A confirmation must get through while the API server hangs, so it is not waited for long.
const LOOKUP_TIMEOUT: Duration = Duration::from_millis(400);
const LOOKUP_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_LOOKUP_PAUSE: Duration = Duration::from_secs(8);
const MAX_REQUEST_BYTES: usize = 64 << 10;
/// For the election's calls and those for the turn to rewrite.
const IDLE_CONNECTIONS: usize = 2;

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
    http: OnceLock<Sidecars>,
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
        let limit = if first { Duration::from_millis(CALL_TIMEOUT) } else { LOOKUP_TIMEOUT };
        if let Ok(Ok(found)) = timeout(limit, pods.get_opt(&shared.pod_name(member))).await {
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
    let address = find(shared, to).await?;
    let key = shared.inputs.borrow().key_of(&address)?;
    let endpoint = Endpoint { address: SocketAddr::new(address.ip, CONTROL_PORT), key };
    shared.peers.http.get_or_init(|| Sidecars::new(IDLE_CONNECTIONS)).post(&endpoint, path, body).await.ok()
}

/// `None` unless the request was signed for this very pod.
pub async fn answer_signed(key: &PodKey, request: Request, next: Next) -> Option<Response> {
    let (head, body) = request.into_parts();
    let given = head.headers.get(signature::HEADER)?.clone();
    let body = to_bytes(body, MAX_REQUEST_BYTES).await.ok()?;
    let signed = key.sign_request(head.method.as_str(), head.uri.path_and_query()?.as_str(), &body);
    if !signature::matches(Some(given.as_bytes()), &signed) {
        return None;
    }
    let (mut head, body) = next.run(Request::from_parts(head, Body::from(body))).await.into_parts();
    let body = to_bytes(body, usize::MAX).await.ok()?;
    let proof = key.sign_answer(&signed, head.status.as_u16(), &body);
    head.headers.insert(signature::HEADER, HeaderValue::try_from(proof).ok()?);
    Some(Response::from_parts(head, Body::from(body)))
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
    use axum::http::StatusCode;
    use axum::middleware::from_fn;
    use axum::{Json, Router, routing};
    use tokio::net::TcpListener;
    use tokio::sync::mpsc;

    use super::*;

    const TOKEN: &str = "the-control-token";

    fn key_of(uid: &str) -> PodKey {
        PodKey::new(TOKEN, &PodAddress { uid: uid.into(), ip: [127, 0, 0, 1].into() })
    }

    async fn call(peer: Router, uid: &str) -> Option<bool> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, peer).into_future());
        Sidecars::new(0).post(&Endpoint { address, key: key_of(uid) }, PEER_PATH, &"hello").await.ok()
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
