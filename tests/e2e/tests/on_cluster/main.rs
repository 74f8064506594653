//! Caches on a real cluster. The tests share one operator, and each has a namespace of its own.

mod access;
mod admission;
mod backups;
mod changes;
mod mesh;
mod platform;
mod plugin;
mod quotas;
mod reapplying;
mod recovery;
mod replicas;
mod starting;
mod story;
mod volumes;
