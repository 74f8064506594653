//! Replication between real processes.

mod divergence;
mod full_sync;
mod managed;
mod peers;
mod pins;
mod refusals;
mod resuming;
mod roles;
mod scans;
mod security;
