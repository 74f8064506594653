//! A replicated cache, reached straight over the cluster's network.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::Duration;

use perdure_e2e_tests::{Cache, Cluster, Namespace};
use perdure_harness::{Client, Reply, wait_within};
use serde_json::Value;

pub const NAME: &str = "carts";
pub const PODS: [&str; 3] = ["carts-0", "carts-1", "carts-2"];
/// It is the default.
pub const QUORUM: &str = "{instances: 3}";
pub const ASYNCHRONOUS: &str = "{instances: 3, replication: {acknowledge: primary}}";
pub const PRIMARY_PORT: u16 = 6380;
const LIMIT: Duration = Duration::from_secs(240);
/// A client that waited longer would add its own patience to every outage.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(250);

pub fn namespace(name: &str) -> Option<Namespace> {
    Some(Namespace::new(Cluster::get()?, name))
}

#[track_caller]
pub fn eventually<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    wait_within(LIMIT, what, probe)
}

/// An address, and the password for it.
#[derive(Clone)]
pub struct Door {
    pub address: SocketAddr,
    pub password: String,
}

impl Door {
    pub fn open(&self, patience: Duration) -> io::Result<Client> {
        let stream = TcpStream::connect_timeout(&self.address, CONNECT_TIMEOUT)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(patience))?;
        let mut client = Client::over(stream);
        match client.try_call(&["AUTH", &self.password])? {
            reply if reply == Reply::ok() => Ok(client),
            refusal => Err(io::Error::other(format!("{refusal:?}"))),
        }
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        eventually(&format!("{} serves a client", self.address), || {
            let mut client = self.open(Duration::from_secs(30)).ok()?;
            (!client.try_call(&["DBSIZE"]).ok()?.is_error()).then_some(client)
        })
    }
}

pub struct Group<'a> {
    pub namespace: &'a Namespace,
    pub cache: Cache<'a>,
    pub service: Door,
    token: String,
    addresses: RefCell<BTreeMap<String, IpAddr>>,
}

impl<'a> Group<'a> {
    /// Returns once all three pods vote and keep up.
    pub fn start(namespace: &'a Namespace, spec: &str) -> Self {
        let group = Self::apply(namespace, spec);
        group.settle();
        group
    }

    pub fn apply(namespace: &'a Namespace, spec: &str) -> Self {
        let cache = namespace.apply_cache(NAME, spec);
        namespace.wait(&format!("pod/{}", PODS[0]), "create");
        let service = Door { address: cache.service_address(), password: cache.secret("password") };
        let token =
            namespace.kubectl(&format!("get secret {NAME}-control -o go-template={{{{.data.token|base64decode}}}}"));
        Self { namespace, cache, service, token, addresses: RefCell::default() }
    }

    fn look_up(&self, pod: &str) -> Option<IpAddr> {
        let line = format!("get pod {pod} -o jsonpath={{.status.podIP}} --request-timeout=5s");
        let address = self.namespace.try_kubectl(&line, "").ok()?.parse().ok()?;
        self.addresses.borrow_mut().insert(pod.to_owned(), address);
        Some(address)
    }

    pub fn door_of(&self, pod: &str, port: u16) -> Door {
        let address = eventually(&format!("{pod} has an address"), || self.look_up(pod));
        Door { address: SocketAddr::new(address, port), ..self.service.clone() }
    }

    /// The pod's `RoleState`; null if it does not answer.
    pub fn role(&self, pod: &str) -> Value {
        let known = self.addresses.borrow().get(pod).copied();
        let ask = |address| {
            let mut stream = TcpStream::connect_timeout(&SocketAddr::new(address, 9379), CONNECT_TIMEOUT).ok()?;
            stream.set_read_timeout(Some(Duration::from_secs(2))).ok()?;
            write!(stream, "GET /v1/role HTTP/1.0\r\nAuthorization: Bearer {}\r\n\r\n", self.token).ok()?;
            let mut answer = String::new();
            stream.read_to_string(&mut answer).ok()?;
            serde_json::from_str(answer.split_once("\r\n\r\n")?.1).ok()
        };
        known.and_then(ask).or_else(|| ask(self.look_up(pod)?)).unwrap_or_default()
    }

    /// Waits until one pod serves and the other two vote and keep up, and names it.
    #[track_caller]
    pub fn settle(&self) -> &'static str {
        eventually("one pod leads and two keep up", || {
            let roles = PODS.map(|pod| self.role(pod));
            let index = roles.iter().position(|role| role["role"] == "primary")?;
            let replicas = roles.iter().filter(|role| role["role"] == "replica" && role["hasVote"] == true).count();
            let in_sync = roles[index]["inSync"].as_array()?.len();
            // The record, which is what a replica reports, is up to a second behind the primary's own view.
            let recorded = roles[(index + 1) % 3]["inSync"].as_array()?.len();
            (replicas == 2 && in_sync == 2 && recorded == 2).then_some(PODS[index])
        })
    }

    /// Waits until another pod serves, and names it.
    #[track_caller]
    pub fn successor_of(&self, old: &str) -> &'static str {
        eventually(&format!("a pod other than {old} leads"), || {
            others(old).into_iter().find(|pod| self.role(pod)["role"] == "primary")
        })
    }

    /// Waits until a pod serves in a later term, and names it. A server that crashed may well win again.
    #[track_caller]
    pub fn await_term_after(&self, term: u64, unreachable: Option<&str>) -> &'static str {
        eventually(&format!("a pod leads after term {term}"), || {
            let leads = |role: Value| role["role"] == "primary" && role["term"].as_u64() > Some(term);
            others(unreachable.unwrap_or_default()).into_iter().find(|pod| leads(self.role(pod)))
        })
    }

    pub fn switch_to(&self, pod: &str) {
        self.namespace.kubectl(&format!("annotate --overwrite lease {NAME} perdure.dev/switch-to={pod}"));
    }

    pub fn node_of(&self, pod: &str) -> String {
        let node = self.namespace.kubectl(&format!("get pod {pod} -o jsonpath={{.spec.nodeName}}"));
        assert!(!node.is_empty(), "{pod} has no node");
        node
    }

    /// Does something to the cluster, and undoes it when the result is dropped, also if the test fails.
    #[must_use]
    pub fn fault(&self, cause: &str, cure: &str, node: Option<&str>) -> Undo {
        let cluster = self.namespace.cluster();
        cluster.script(&[cause].into_iter().chain(node).collect::<Vec<_>>());
        let cure: Vec<_> = [cure].into_iter().chain(node).map(str::to_owned).collect();
        Undo::by(move || cluster.script(&cure.iter().map(String::as_str).collect::<Vec<_>>()))
    }
}

pub struct Undo(Box<dyn FnMut()>);

impl Undo {
    pub fn by(cure: impl FnMut() + 'static) -> Self {
        Self(Box::new(cure))
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        (self.0)();
    }
}

pub fn others(pod: &str) -> Vec<&'static str> {
    PODS.into_iter().filter(|other| *other != pod).collect()
}

/// Writes a hundred keys, and waits until that many replicas have them.
#[track_caller]
pub fn fill(client: &mut Client, prefix: &str, replicas: i64) {
    let replies = client.pipeline((0..100).map(|index| ["SET".into(), format!("{prefix}:{index}"), index.to_string()]));
    assert!(replies.iter().all(|reply| *reply == Reply::ok()), "{replies:?}");
    assert!(client.run(&format!("WAIT {replicas} 25000")).integer() >= replicas);
}

pub fn holds(client: &mut Client, prefix: &str) -> bool {
    let replies = client.pipeline((0..100).map(|index| ["GET".to_owned(), format!("{prefix}:{index}")]));
    replies.iter().enumerate().all(|(index, reply)| *reply == Reply::bulk(index.to_string()))
}
