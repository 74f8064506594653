//! The `perdure` command with the real server, the real sidecar and real targets.

mod access;
mod backups;
mod conventions;
mod conversion;
mod damage;
mod drills;
mod manifests;
mod manual;
mod moments;
mod monitoring;
mod operating;
mod options;
mod processes;
mod replays;
mod restores;
mod rewrites;
mod settings;
mod small_disk;
mod specs;
