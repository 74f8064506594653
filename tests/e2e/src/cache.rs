//! One `PersistentCache`, as its users and its accidents meet it.

use std::time::Duration;

use perdure_harness::{Client, Reply, wait_within};
use serde_json::{Value, json};

use crate::cluster::succeeded;
use crate::namespace::TIMEOUT_SECONDS;
use crate::tunnel::Tunnel;
use crate::{Namespace, Outcome};

const LIMIT: Duration = Duration::from_secs(TIMEOUT_SECONDS);

pub struct Cache<'a> {
    namespace: &'a Namespace,
    name: String,
}

impl<'a> Cache<'a> {
    pub fn manifest(name: &str, spec: &str) -> String {
        format!("apiVersion: perdure.dev/v1\nkind: PersistentCache\nmetadata: {{name: {name}}}\nspec: {spec}\n")
    }

    pub(crate) fn named(namespace: &'a Namespace, name: &str) -> Self {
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
            let admitted = client.try_call(&["AUTH", &password]).ok()? == Reply::ok();
            (admitted && !client.try_call(&["DBSIZE"]).ok()?.is_error()).then_some(client)
        })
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
        self.namespace.get(&format!("pod/{}-0", self.name))
    }

    /// Differs after the pod is replaced, or either container restarted.
    pub fn incarnation(&self) -> Value {
        let pod = self.pod();
        let restarts = |list: &str| pod["status"][list][0]["restartCount"].clone();
        json!([pod["metadata"]["uid"], restarts("containerStatuses"), restarts("initContainerStatuses")])
    }

    /// A container cannot SIGKILL its own first process, so the signal comes from a pod that sees the node's.
    pub fn kill_server(&self) {
        let pod = self.pod();
        let id = pod["status"]["containerStatuses"][0]["containerID"].as_str().expect("the server runs");
        let (_, id) = id.split_once("://").expect("a runtime and an id");
        let outside =
            Namespace::with_level(self.namespace.cluster, &format!("{}-node", self.namespace.name), "privileged");
        outside.start_shell_pod("killer", json!({"hostPID": true, "nodeName": pod["spec"]["nodeName"]}), json!({}));
        let script = format!("kill -KILL $(grep -ls {id} /proc/[0-9]*/cgroup | cut -d/ -f3)");
        succeeded("kill", outside.shell("killer", &script));
        let exit_code = "jsonpath={.status.containerStatuses[0].lastState.terminated.exitCode}=137";
        self.namespace.wait(&format!("pod/{}-0", self.name), exit_code);
    }

    /// Returns once its replacement is ready.
    pub fn delete_pod(&self) {
        let pod = format!("pod/{}-0", self.name);
        self.namespace.kubectl(&format!("delete {pod} --timeout={TIMEOUT_SECONDS}s"));
        self.namespace.wait(&pod, "create");
        self.namespace.wait(&pod, "condition=Ready");
    }
}
