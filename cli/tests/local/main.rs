//! The `perdure` command with the real server, the real sidecar and real targets.

mod backups;
mod cache;
mod manifests;
mod manual;
mod processes;
mod restores;
mod settings;
