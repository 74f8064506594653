//! One `PersistentCache`, as its users and its accidents meet it.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use perdure_harness::{Client, Reply, tool, wait_within};
use serde_json::{Value, json};

use crate::cluster::succeeded;
use crate::namespace::TIMEOUT_SECONDS;
use crate::tunnel::Tunnel;
use crate::{Namespace, Outcome, Writer};

const LIMIT: Duration = Duration::from_secs(TIMEOUT_SECONDS);

pub struct Cache<'a> {
    namespace: &'a Namespace,
    name: String,
}

impl<'a> Cache<'a> {
    pub fn manifest(name: &str, spec: &str) -> String {
        format!("apiVersion: perdure.dev/v1\nkind: PersistentCache\nmetadata: {{name: {name}}}\nspec: {spec}\n")
    }

    pub fn named(namespace: &'a Namespace, name: &str) -> Self {
        Cache { namespace, name: name.to_owned() }
    }

    fn object(&self) -> String {
        format!("persistentcache/{}", self.name)
    }

    pub fn status(&self) -> Value {
        self.namespace.get(&self.object())["status"].take()
    }

    #[track_caller]
    pub fn wait_for(&self, condition: &str) {
        self.namespace.wait(&self.object(), &format!("condition={condition}"));
    }

    /// Returns the condition's message.
    #[track_caller]
    pub fn wait_for_reason(&self, condition: &str, reason: &str) -> String {
        self.namespace.wait_for_reason(&self.object(), condition, reason)
    }

    #[track_caller]
    pub fn wait_for_event(&self, reason: &str) {
        let line = format!("get events -o name --field-selector involvedObject.name={},reason={reason}", self.name);
        wait_within(LIMIT, &format!("the event {reason}"), || {
            (!self.namespace.kubectl(&line).is_empty()).then_some(())
        });
    }

    /// One value of the Secret that clients are given.
    pub fn secret(&self, key: &str) -> String {
        self.namespace
            .kubectl(&format!("get secret {}-auth -o go-template={{{{.data.{key}|base64decode}}}}", self.name))
    }

    /// A client of the cache's Service, made from the Secret alone, once the server answers it.
    #[track_caller]
    pub fn client(&self) -> Client {
        self.client_of(&self.secret("host"))
    }

    #[track_caller]
    pub fn client_of(&self, host: &str) -> Client {
        let (port, password) = (self.secret("port"), self.secret("password"));
        wait_within(LIMIT, &format!("{host} serves a client"), || {
            let mut client = Client::over(Tunnel::open(self.namespace, host, &port).ok()?);
            let admitted = password.is_empty() || client.try_call(&["AUTH", &password]).ok()? == Reply::ok();
            (admitted && !client.try_call(&["DBSIZE"]).ok()?.is_error()).then_some(client)
        })
    }

    /// Starts a [`Writer`] on the cache's Service.
    pub fn start_writer(&self) -> Writer {
        let address = self.service_address();
        Writer::start(self.secret("password"), move || Client::tcp(address))
    }

    /// Makes TLS connections to the Service, which must show a certificate for `name`.
    pub fn tls_dialer(&self, authority: &Path, name: &str) -> impl FnMut() -> std::io::Result<Client> + Send + use<> {
        let mut socat = Command::new(tool("socat"));
        let (address, authority) = (self.service_address(), authority.display());
        socat.args(["STDIO", &format!("OPENSSL:{address},cafile={authority},commonname={name},connect-timeout=10")]);
        move || Tunnel::through(&mut socat).map(Client::over)
    }

    pub fn service_address(&self) -> SocketAddr {
        let address = self.namespace.kubectl(&format!("get service/{} -o jsonpath={{.spec.clusterIP}}", self.name));
        SocketAddr::new(
            address.parse().expect("the Service has an address"),
            self.secret("port").parse().expect("a port"),
        )
    }

    /// Waits until `probe` finds something in the status.
    #[track_caller]
    pub fn wait_for_status<T>(&self, what: &str, mut probe: impl FnMut(&Value) -> Option<T>) -> T {
        wait_within(LIMIT, what, || {
            probe(&self.status()).or_else(|| {
                // Each look costs a process, which a small machine feels.
                std::thread::sleep(Duration::from_millis(500));
                None
            })
        })
    }

    /// The pod that the status names.
    #[track_caller]
    pub fn primary(&self) -> String {
        wait_within(LIMIT, "the status names a primary", || self.status()["primary"].as_str().map(str::to_owned))
    }

    /// A client of one pod, once its server answers data commands.
    #[track_caller]
    pub fn client_of_pod(&self, pod: &str) -> Client {
        self.client_of(&format!("{pod}.{}-pods", self.name))
    }

    /// One command to a pod's server, even while it is loading.
    #[track_caller]
    pub fn ask_pod(&self, pod: &str, line: &str) -> Reply {
        let tunnel = Tunnel::open(self.namespace, &format!("{pod}.{}-pods", self.name), "6379");
        let mut client = Client::over(tunnel.expect("kubectl starts"));
        client.call(&["AUTH", &self.secret("password")]);
        client.ask(line)
    }

    /// The `RoleState` that a pod's sidecar reports; null if it does not answer.
    pub fn role_of(&self, pod: &str) -> Value {
        let token = format!("get secret {}-control -o go-template={{{{.data.token|base64decode}}}}", self.name);
        let header = format!("Authorization: Bearer {}", self.namespace.kubectl(&token));
        let address =
            self.namespace.kubectl(&format!("get pod/{pod} --ignore-not-found -o jsonpath={{.status.podIP}}"));
        let script = format!("timeout 20 wget -qO- --header '{header}' http://{address}:9379/v1/role");
        let answer = self.namespace.shell(self.namespace.client_pod(), &script);
        answer.ok().and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default()
    }

    /// The reply to a first command, with no password given before it.
    #[track_caller]
    pub fn ask_as_stranger(&self, command: &[&str]) -> Reply {
        let (host, port) = (self.secret("host"), self.secret("port"));
        wait_within(LIMIT, "the Service answers", || {
            Client::over(Tunnel::open(self.namespace, &host, &port).ok()?).try_call(command).ok()
        })
    }

    /// The answer of the sidecar's port to a caller with no token.
    pub fn fetch_from_sidecar(&self, path: &str) -> Outcome {
        let address = self.pod()["status"]["podIP"].as_str().expect("the pod has an address").to_owned();
        self.namespace.shell(self.namespace.client_pod(), &format!("wget -qO- http://{address}:9379{path}"))
    }

    pub fn pod(&self) -> Value {
        self.pod_named(&format!("{}-0", self.name))
    }

    pub fn pod_named(&self, pod: &str) -> Value {
        self.namespace.get(&format!("pod/{pod}"))
    }

    /// Differs after the pod is replaced, or either container restarted.
    pub fn incarnation(&self) -> Value {
        self.incarnation_of(&format!("{}-0", self.name))
    }

    pub fn incarnation_of(&self, pod: &str) -> Value {
        let pod = self.pod_named(pod);
        let restarts = |list: &str| pod["status"][list][0]["restartCount"].clone();
        json!([pod["metadata"]["uid"], restarts("containerStatuses"), restarts("initContainerStatuses")])
    }

    pub fn kill_server(&self) {
        self.kill_server_of(&format!("{}-0", self.name));
    }

    /// Returns once the kubelet has seen it die.
    pub fn kill_server_of(&self, name: &str) {
        let server = || self.pod_named(name)["status"]["containerStatuses"][0].take();
        let id = server()["containerID"].take();
        self.beside_server_of(name, "kill -KILL $server");
        wait_within(LIMIT, "the kubelet reports the kill", || {
            let now = server();
            let exit = &now["lastState"]["terminated"];
            (exit["containerID"] == id && exit["exitCode"] == 137 && now["containerID"] != id).then_some(())
        });
    }

    /// Runs a script as root in a pod that sees the node's processes, with those of a pod's server in `$server`. A
    /// container cannot SIGKILL its own first process.
    #[track_caller]
    pub fn beside_server_of(&self, name: &str, script: &str) -> String {
        let pod = self.pod_named(name);
        let id = pod["status"]["containerStatuses"][0]["containerID"].as_str().expect("the server runs");
        let (_, id) = id.split_once("://").expect("a runtime and an id");
        let node = pod["spec"]["nodeName"].as_str().expect("the pod has a node");
        let outside = self.namespace.privileged();
        if !outside.exists(&format!("pod/{node}")) {
            let security = json!({"capabilities": {"add": ["SYS_PTRACE"]}});
            outside.start_shell_pod(node, json!({"hostPID": true, "nodeName": node}), security);
        }
        let script = format!("server=$(grep -ls {id} /proc/[0-9]*/cgroup | cut -d/ -f3); {script}");
        succeeded(&script, outside.shell(node, &script))
    }

    /// Returns once its replacement is ready.
    pub fn delete_pod(&self) {
        let pod = format!("pod/{}-0", self.name);
        self.namespace.kubectl(&format!("delete {pod} --timeout={TIMEOUT_SECONDS}s"));
        self.namespace.wait(&pod, "create");
        self.namespace.wait(&pod, "condition=Ready");
    }
}
