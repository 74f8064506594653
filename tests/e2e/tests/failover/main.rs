//! Replicated caches under faults. The tests kill nodes, so they run one at a time.

#![cfg(test)]

mod archive;
mod chaos;
mod data_sources;
mod group;
mod history;
mod lost_node;
mod outages;
mod pair;
mod planned;
mod throttling;
mod workload;
