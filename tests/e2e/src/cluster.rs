//! The cluster under test.

use std::env;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Once, OnceLock};

use perdure_harness::{S3, skip};
use serde_json::Value;

/// What a command printed, or its complaint if it failed.
pub type Outcome = Result<String, String>;

pub struct Cluster {
    kubeconfig: String,
}

impl Cluster {
    pub const OPERATOR_NAMESPACE: &str = "perdure-system";

    /// With the chart installed. `None`, loudly, if no cluster was given.
    pub fn get() -> Option<&'static Cluster> {
        static INSTALLED: Once = Once::new();
        let cluster = Self::bare()?;
        INSTALLED.call_once(|| {
            cluster.make_namespace(Self::OPERATOR_NAMESPACE, "restricted");
            cluster.install(&setting("PERDURE_E2E_IMAGE"));
        });
        Some(cluster)
    }

    /// For a suite that installs Perdure in a way of its own.
    pub fn bare() -> Option<&'static Cluster> {
        static CLUSTER: OnceLock<Cluster> = OnceLock::new();
        let Ok(kubeconfig) = env::var("PERDURE_E2E_KUBECONFIG") else {
            skip("it needs a cluster; run tests/e2e/run");
            return None;
        };
        Some(CLUSTER.get_or_init(|| Cluster { kubeconfig }))
    }

    /// Installs or upgrades the chart, and waits for the operator.
    pub fn install(&self, image: &str) {
        let (name, tag) = image.rsplit_once(':').expect("the image has a tag");
        let line =
            format!("upgrade --install perdure charts/perdure --wait --set image.repository={name},image.tag={tag}");
        self.helm(&line);
    }

    pub fn next_image(&self) -> String {
        setting("PERDURE_E2E_NEXT_IMAGE")
    }

    /// Runs the cluster's script, as in `["cut", "node2"]`.
    #[track_caller]
    pub fn script(&self, arguments: &[&str]) {
        // What it starts outlives it, so there is no pipe.
        let mut command = self.outside(&setting("PERDURE_E2E_CLUSTER_SCRIPT"));
        let status = command.args(arguments).stdin(Stdio::null()).stdout(Stdio::null()).status();
        assert!(status.expect("nsenter is on PATH").success(), "`cluster {}` failed", arguments.join(" "));
    }

    /// A program that runs on the machine's own network, and sees its cgroups.
    pub fn outside(&self, program: &str) -> Command {
        let mut command = self.command("nsenter");
        command.args(["--net", "--mount", "--target", &setting("PERDURE_E2E_OUTER_PID"), program]);
        command.env("KUBECONFIG", setting("PERDURE_E2E_OUTER_KUBECONFIG"));
        command
    }

    /// An S3 server that pods reach.
    pub fn start_s3(&self) -> S3 {
        S3::start_on(setting("PERDURE_E2E_HOST_IP").parse().expect("PERDURE_E2E_HOST_IP is an address"))
    }

    #[track_caller]
    pub fn helm(&self, line: &str) -> String {
        let mut helm = self.command("helm");
        helm.args(["--namespace", Self::OPERATOR_NAMESPACE]).args(line.split(' '));
        succeeded(line, run(&mut helm, ""))
    }

    /// Runs kubectl with the words of `line`, which must succeed.
    #[track_caller]
    pub fn kubectl(&self, line: &str) -> String {
        succeeded(line, self.try_kubectl(line, ""))
    }

    pub fn try_kubectl(&self, line: &str, input: &str) -> Outcome {
        run(self.command("kubectl").args(line.split(' ')), input)
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.kubectl(&format!("{line} -o json"))).expect("kubectl prints JSON")
    }

    /// `level` is the Pod Security level to enforce.
    pub fn make_namespace(&self, name: &str, level: &str) {
        let labels = format!("{{pod-security.kubernetes.io/enforce: {level}}}");
        let manifest = format!("apiVersion: v1\nkind: Namespace\nmetadata: {{name: {name}, labels: {labels}}}");
        succeeded("apply", self.try_kubectl("apply -f -", &manifest));
        self.kubectl(&format!("-n {name} wait --for=create serviceaccount/default --timeout=2m"));
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(repository()).env("KUBECONFIG", &self.kubeconfig);
        // For kubectl to find our plugin.
        let built = perdure_harness::program("kubectl-perdure").with_file_name("");
        let path = env::var_os("PATH").unwrap_or_default();
        command.env("PATH", env::join_paths([built].into_iter().chain(env::split_paths(&path))).expect("a plain path"));
        // These would take Helm to another cluster than the kubeconfig's.
        for (name, _) in env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("HELM_KUBE")) {
            command.env_remove(name);
        }
        command
    }
}

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

pub fn setting(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("{name} is not set"))
}

#[track_caller]
pub(crate) fn succeeded(what: &str, outcome: Outcome) -> String {
    match outcome {
        Ok(output) => output,
        Err(complaint) => panic!("`{what}` failed: {complaint}"),
    }
}

pub(crate) fn run(command: &mut Command, input: &str) -> Outcome {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().expect("kubectl and helm are on PATH");
    child.stdin.take().expect("a pipe").write_all(input.as_bytes()).expect("the input is read");
    let output = child.wait_with_output().expect("a child can be waited for");
    let (out, err) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    if output.status.success() { Ok(out.trim().to_owned()) } else { Err(format!("{err}{out}")) }
}
