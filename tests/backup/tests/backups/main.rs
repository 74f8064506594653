//! Backups, shipping and restores, with the real programs under `perdure run` and real targets.

mod bootstrap;
mod buckets;
mod clocks;
mod failover;
mod failures;
mod hangs;
mod manual;
mod outages;
mod point_in_time;
mod schedules;
mod setting;
mod sharing;
mod shipping;
mod upkeep;
