//! Names, paths and ports inside a cache's pod.
//!
//! The sidecar is a native sidecar, run as `perdure-sidecar pod`. The server's container runs
//! `perdure-server` [`CONFIG_FILE`], and starts only once the sidecar's startup probe passes. Both run as [`USER_ID`]
//! with a read-only root: only [`VOLUME_DIR`], [`RUN_DIR`] and the claims under [`CLAIMS_DIR`] can be written.

use std::path::{Path, PathBuf};

pub const SERVER_CONTAINER: &str = "server";
pub const SIDECAR_CONTAINER: &str = "sidecar";
pub const SERVER_COMMAND: [&str; 2] = ["perdure-server", CONFIG_FILE];
pub const SIDECAR_COMMAND: [&str; 2] = ["perdure-sidecar", "pod"];
pub const USER_ID: i64 = 65532;

/// The server listens here, on every address.
pub const SERVER_PORT: u16 = 6379;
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
/// The clients' password: the whole file, as accepted by [`crate::password`].
pub const PASSWORD_FILE: &str = "/etc/perdure/password";
/// The bearer token of the control routes: the whole file.
pub const TOKEN_FILE: &str = "/etc/perdure/control-token";

/// The sidecar's environment: its namespace, and the ConfigMap that its Role may get, list and watch (the last two
/// only with the field selector `metadata.name=`).
pub const NAMESPACE_VAR: &str = "PERDURE_NAMESPACE";
pub const CONFIG_MAP_VAR: &str = "PERDURE_CONFIG_MAP";

/// Holds one mount point for each claim that a target names, in the sidecar only.
pub const CLAIMS_DIR: &str = "/mnt/perdure";

pub fn claim_dir(claim_name: &str) -> PathBuf {
    Path::new(CLAIMS_DIR).join(claim_name)
}
