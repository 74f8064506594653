//! `perdure check` and `perdure log` on files that are built here, byte by byte, and on those that Redis writes.

mod cutting;
mod directory;
mod editing;
mod histories;
mod long;
mod manifests;
mod printing;
mod reporting;
mod verdicts;
