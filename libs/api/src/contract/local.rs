//! Where things are in a data directory under `perdure run`.
//!
//! A Unix socket's path holds about 100 bytes. So the paths here are relative, and every program that uses them works
//! in the data directory, however long its path is.

use std::path::{Path, PathBuf};

pub const CONFIG_FILE: &str = ".perdure/redis.conf";
/// Serves the control routes with no token: only its owner can enter the folder.
pub const CONTROL_SOCKET: &str = ".perdure/control.sock";
pub const SERVER_SOCKET: &str = ".perdure/server.sock";

/// Lists every password that the running server may have, one on each line. It is beside the config in a pod too.
pub fn passwords_file(config_file: &Path) -> PathBuf {
    config_file.with_file_name("passwords")
}
