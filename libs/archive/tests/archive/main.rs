//! The archive against real back ends: a directory and s3s-fs, and for what differs in the clouds, a server of each.

mod back_end;
mod clocks;
mod costs;
mod fixture;
mod lifecycle;
mod lines;
mod merging;
mod owners;
mod planning;
mod primary;
mod random_lives;
mod repository;
mod retention;
#[path = "../targets/servers.rs"]
#[expect(dead_code, reason = "the tests of the back ends use the rest")]
mod servers;
mod shipping;
