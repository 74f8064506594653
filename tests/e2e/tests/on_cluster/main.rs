//! Caches on a real cluster. The tests share one operator, and each has a namespace of its own.

mod admission;
mod backups;
mod changes;
mod story;
