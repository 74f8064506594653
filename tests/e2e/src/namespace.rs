//! A test's own namespace. It enforces the restricted Pod Security level, and describes itself if the test fails.

use std::sync::{Once, OnceLock};
use std::thread;

use perdure_harness::S3;
use serde_json::{Value, json};

use crate::cluster::{run, setting, succeeded};
use crate::{Cache, Cluster, Outcome};

/// For anything that involves starting a pod on a loaded machine.
pub(crate) const TIMEOUT_SECONDS: u64 = 240;

pub struct Namespace {
    pub(crate) cluster: &'static Cluster,
    pub(crate) name: String,
    client_pod: Once,
    privileged: OnceLock<Box<Namespace>>,
}

impl Namespace {
    pub fn new(cluster: &'static Cluster, name: &str) -> Namespace {
        Self::with_level(cluster, name, "restricted")
    }

    /// `level` is the Pod Security level to enforce.
    pub fn with_level(cluster: &'static Cluster, name: &str, level: &str) -> Namespace {
        cluster.make_namespace(name, level);
        Namespace { cluster, name: name.to_owned(), client_pod: Once::new(), privileged: OnceLock::new() }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn cluster(&self) -> &'static Cluster {
        self.cluster
    }

    #[track_caller]
    pub fn kubectl(&self, line: &str) -> String {
        succeeded(line, self.try_kubectl(line, ""))
    }

    pub fn try_kubectl(&self, line: &str, input: &str) -> Outcome {
        self.cluster.try_kubectl(&format!("-n {} {line}", self.name), input)
    }

    /// `kubectl perdure` with the words of `line`, which must succeed.
    #[track_caller]
    pub fn perdure(&self, line: &str) -> String {
        succeeded(line, self.try_perdure(line))
    }

    pub fn try_perdure(&self, line: &str) -> Outcome {
        let mut kubectl = self.cluster.command("kubectl");
        // A command that waits for ever must fail its test.
        let is_waiting = ["backup", "restore", "verify", "rewrite", "promote", "replace"]
            .map(Some)
            .contains(&line.split(' ').next());
        let limit = is_waiting.then(|| format!("--timeout={TIMEOUT_SECONDS}s"));
        run(kubectl.args(["perdure", "-n", &self.name]).args(line.split(' ')).args(limit), "")
    }

    /// Runs a script of the manual, in which kubectl works in this namespace.
    pub fn follow(&self, script: &str) -> Outcome {
        let kubectl = format!(r#"kubectl() {{ command kubectl "$1" -n {} "${{@:2}}"; }}"#, self.name);
        let mut bash = self.cluster.command("timeout");
        run(bash.arg((3 * TIMEOUT_SECONDS).to_string()).args(["bash", "-ec", &format!("{kubectl}\n{script}")]), "")
    }

    #[track_caller]
    pub fn get(&self, object: &str) -> Value {
        self.cluster.json(&format!("-n {} get {object}", self.name))
    }

    pub fn exists(&self, object: &str) -> bool {
        !self.kubectl(&format!("get {object} --ignore-not-found -o name")).is_empty()
    }

    #[track_caller]
    pub fn apply(&self, manifest: &str) -> String {
        succeeded("apply", self.try_kubectl("apply -f -", manifest))
    }

    /// Applies a cache with this `spec`, in YAML.
    #[track_caller]
    pub fn apply_cache(&self, name: &str, spec: &str) -> Cache<'_> {
        self.apply(&Cache::manifest(name, spec));
        Cache::named(self, name)
    }

    /// `kubectl wait --for=WHAT`.
    #[track_caller]
    pub fn wait(&self, object: &str, what: &str) {
        self.kubectl(&format!("wait {object} --for={what} --timeout={TIMEOUT_SECONDS}s"));
    }

    /// Waits until a condition has this reason for the current spec, and returns its message.
    #[track_caller]
    pub fn wait_for_reason(&self, object: &str, kind: &str, reason: &str) -> String {
        let limit = std::time::Duration::from_secs(TIMEOUT_SECONDS);
        perdure_harness::wait_within(limit, &format!("{kind} of {object} is {reason}"), || {
            self.wait(object, &format!("jsonpath={{.status.conditions[?(@.type==\"{kind}\")].reason}}={reason}"));
            let found = self.get(object);
            let condition = found["status"]["conditions"].as_array()?.iter().find(|c| c["type"] == kind)?;
            let current =
                condition["reason"] == reason && condition["observedGeneration"] == found["metadata"]["generation"];
            condition["message"].as_str().filter(|_| current).map(str::to_owned)
        })
    }

    /// Applies a `CacheBackup`, and returns its name as kubectl wants it.
    pub fn request_backup(&self, name: &str, spec: &str) -> String {
        self.apply(&format!("apiVersion: perdure.dev/v1\nkind: CacheBackup\nmetadata: {{name: {name}}}\nspec: {spec}"));
        format!("cachebackup/{name}")
    }

    /// Makes the Secret `s3` and a bucket, and returns a target's `s3` for them.
    pub fn s3_target(&self, s3: &S3) -> String {
        s3.create_bucket("backups");
        self.apply(&s3_secret());
        format!("{{bucket: backups, endpoint: '{}', credentialsSecret: s3}}", s3.endpoint())
    }

    /// Applies objects of the whole cluster, such as a policy, until the result is dropped.
    #[must_use]
    pub fn impose(&self, manifest: &str) -> Imposed {
        self.apply(manifest);
        Imposed { cluster: self.cluster, manifest: manifest.to_owned() }
    }

    /// A second namespace, for pods that the restricted level would refuse.
    pub(crate) fn privileged(&self) -> &Namespace {
        self.privileged
            .get_or_init(|| Self::with_level(self.cluster, &format!("{}-node", self.name), "privileged").into())
    }

    /// Runs a shell script in a pod.
    pub(crate) fn shell(&self, pod: &str, script: &str) -> Outcome {
        run(self.cluster.command("kubectl").args(["-n", &self.name, "exec", pod, "--", "sh", "-c", script]), "")
    }

    /// The pod from which clients connect, started on first use.
    pub(crate) fn client_pod(&self) -> &'static str {
        self.client_pod.call_once(|| {
            let confined = json!({
                "runAsNonRoot": true,
                "runAsUser": 1000,
                "allowPrivilegeEscalation": false,
                "capabilities": {"drop": ["ALL"]},
                "seccompProfile": {"type": "RuntimeDefault"},
            });
            self.start_shell_pod("client", json!({}), confined);
        });
        "client"
    }

    pub(crate) fn start_shell_pod(&self, name: &str, mut spec: Value, security: Value) {
        let image = setting("PERDURE_E2E_SHELL_IMAGE");
        spec["terminationGracePeriodSeconds"] = json!(1);
        spec["containers"] =
            json!([{"name": name, "image": image, "command": ["sleep", "86400"], "securityContext": security}]);
        self.apply(&json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec}).to_string());
        self.wait(&format!("pod/{name}"), "condition=Ready");
    }

    /// Deletes it with its volumes, and waits until all are gone.
    pub fn destroy(self) {
        let volumes = self.kubectl("get pvc -o jsonpath={.items[*].spec.volumeName}");
        assert!(!volumes.is_empty(), "there is no volume to lose");
        self.cluster.kubectl(&format!("delete namespace {} --timeout={TIMEOUT_SECONDS}s", self.name));
        self.cluster.kubectl(&format!("delete pv {volumes} --ignore-not-found --timeout={TIMEOUT_SECONDS}s"));
    }

    fn describe(&self) {
        let logs = "logs -l perdure.dev/cache --prefix --tail=40 -c";
        for line in [
            "get perdure -o jsonpath={.items[*].status}",
            "get pods,pvc -o wide -L perdure.dev/role",
            "get leases -o jsonpath={.items[*].metadata.annotations}",
            "events",
            &format!("{logs} sidecar"),
            &format!("{logs} server"),
            &format!("logs -n {} -l app.kubernetes.io/component=operator --tail=30", Cluster::OPERATOR_NAMESPACE),
        ] {
            let (Ok(output) | Err(output)) = self.try_kubectl(line, "");
            eprintln!("---- kubectl -n {} {line}\n{output}", self.name);
        }
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if thread::panicking() {
            self.describe();
        }
        if let Err(complaint) =
            self.try_kubectl(&format!("delete namespace {} --wait=false --ignore-not-found", self.name), "")
        {
            eprintln!("cannot delete the namespace {}: {complaint}", self.name);
        }
    }
}

/// The manifest of the Secret `s3`, with the keys of the tests' S3 server.
pub fn s3_secret() -> String {
    let keys = format!("AWS_ACCESS_KEY_ID: {}, AWS_SECRET_ACCESS_KEY: {}", S3::ACCESS_KEY_ID, S3::SECRET_ACCESS_KEY);
    format!("apiVersion: v1\nkind: Secret\nmetadata: {{name: s3}}\nstringData: {{{keys}}}")
}

pub struct Imposed {
    cluster: &'static Cluster,
    manifest: String,
}

impl Drop for Imposed {
    fn drop(&mut self) {
        if let Err(complaint) = self.cluster.try_kubectl("delete -f -", &self.manifest) {
            eprintln!("cannot lift a policy: {complaint}");
        }
    }
}
