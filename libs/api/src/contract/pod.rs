//! Names, paths and ports inside a cache's pod.
//!
//! The sidecar is a native sidecar, run as `perdure-sidecar pod`. The server's container waits until that has written
//! [`CONFIG_FILE`], and then runs `perdure-server` on it. Both run as one user, [`USER_ID`] unless another is assigned,
//! with a read-only root: only [`VOLUME_DIR`], [`RUN_DIR`] and the claims under [`CLAIMS_DIR`] can be written.

use std::path::{Path, PathBuf};

pub const SERVER_CONTAINER: &str = "server";
pub const SIDECAR_CONTAINER: &str = "sidecar";
/// The kubelet must not do the waiting, by a startup probe on the sidecar: it would also hold back a mesh's proxy,
/// without which the sidecar reaches neither its peers nor a backup.
pub const SERVER_COMMAND: [&str; 4] =
    ["sh", "-c", r#"trap exit TERM; until [ -e "$0" ]; do sleep 0.1; done; exec perdure-server "$0""#, CONFIG_FILE];
pub const SIDECAR_COMMAND: [&str; 2] = ["perdure-sidecar", "pod"];
pub const USER_ID: i64 = 65532;

/// The server listens here, on every address.
pub use crate::cache::SERVER_PORT;
/// The sidecar serves [`super::control`] here, on every address.
pub const CONTROL_PORT: u16 = 9379;

/// The cache's volume, in both containers. It may hold a `lost+found`.
pub const VOLUME_DIR: &str = "/var/lib/perdure";
/// The server's `dir`, which the sidecar creates. Being a subdirectory, it can be put in place by one rename.
pub const DATA_DIR: &str = "/var/lib/perdure/data";

/// A small directory in memory, in both containers. It outlives a container, but not the pod.
pub const RUN_DIR: &str = "/run/perdure";
pub const CONFIG_FILE: &str = "/run/perdure/redis.conf";
pub const SOCKET_FILE: &str = "/run/perdure/server.sock";

/// The ConfigMap and the Secrets below, in the sidecar only. The kubelet updates the files while the pod runs.
pub const INPUT_DIR: &str = "/etc/perdure";
/// [`super::settings::Settings`], which is also under [`SETTINGS_KEY`] in the ConfigMap.
pub const SETTINGS_FILE: &str = "/etc/perdure/settings.json";
pub const SETTINGS_KEY: &str = "settings.json";
/// The clients' password: the whole file, as accepted by [`crate::password`]. It is empty if there is none.
pub const PASSWORD_FILE: &str = "/etc/perdure/password";
/// The account's token for the API server, in the sidecar only.
pub const API_DIR: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
/// The token of the control routes: the whole file.
pub const TOKEN_FILE: &str = "/etc/perdure/control-token";

/// The sidecar's environment: its namespace, and the ConfigMap that its Role may get, list and watch (the last two
/// only with the field selector `metadata.name=`).
pub const NAMESPACE_VAR: &str = "PERDURE_NAMESPACE";
pub const CONFIG_MAP_VAR: &str = "PERDURE_CONFIG_MAP";
/// The pod's own uid and address, its node, and `text` or `json`.
pub const POD_UID_VAR: &str = "PERDURE_POD_UID";
pub const POD_IP_VAR: &str = "PERDURE_POD_IP";
pub const NODE_VAR: &str = "PERDURE_NODE";
pub const LOG_FORMAT_VAR: &str = "PERDURE_LOG_FORMAT";

/// A drill's pod runs this, with the target's name as a further argument. It has the sidecar's account, environment,
/// claims and [`SETTINGS_FILE`], but neither the cache's volume nor its password and token. It works in
/// [`SCRATCH_DIR`], writes a [`super::backups::DrillReport`] of at most 4,096 bytes to [`REPORT_FILE`], and exits
/// with 0 only if the drill passed.
pub const DRILL_COMMAND: [&str; 3] = ["perdure-sidecar", "drill", "--target"];
pub const SCRATCH_DIR: &str = "/scratch";
pub const REPORT_FILE: &str = "/dev/termination-log";

pub fn pod_name(cache: &str, ordinal: u32) -> String {
    format!("{cache}-{ordinal}")
}

/// The claim that holds a pod's data.
pub fn data_claim(pod: &str) -> String {
    format!("data-{pod}")
}

/// The Service that gives each pod a DNS name, ready or not.
pub fn headless_service(cache: &str) -> String {
    format!("{cache}-pods")
}

/// The Secret from which clients take the password.
pub fn auth_secret(cache: &str) -> String {
    format!("{cache}-auth")
}

/// The Secret whose [`TOKEN_KEY`] opens the sidecars' control routes.
pub fn control_secret(cache: &str) -> String {
    format!("{cache}-control")
}

pub const TOKEN_KEY: &str = "token";
/// On every object of a cache: its name.
pub const CACHE_LABEL: &str = "perdure.dev/cache";

/// The DNS name of a cache's Service, for which its certificate is valid.
pub fn service_host(namespace: &str, cache: &str) -> String {
    format!("{cache}.{namespace}.svc")
}

/// Holds one mount point for each claim that a target names, in the sidecar only.
pub const CLAIMS_DIR: &str = "/mnt/perdure";

pub fn claim_dir(claim_name: &str) -> PathBuf {
    Path::new(CLAIMS_DIR).join(claim_name)
}
