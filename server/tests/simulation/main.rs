//! The whole server, without sockets or threads, on a simulated disk that loses power, fills up, fails and stalls.

mod bad_disks;
mod clients;
mod connections;
mod crowds;
mod disk;
mod full_disks;
mod life;
mod modes;
mod origins;
mod power_cuts;
mod promises;
mod restart;
mod resync;
mod shards;
mod simulation;
mod slow_disks;
mod storage;
mod sync_sites;
mod workload;

use std::sync::RwLock;

/// The memory that snapshots retain is counted for the whole process. A test that retains much takes this for writing,
/// and all others for reading, so that it holds up no other test's writers.
static RETAINED_MEMORY: RwLock<()> = RwLock::new(());
