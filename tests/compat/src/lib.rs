//! Random commands, and the rules by which two servers' replies to them count as the same.

mod agreement;
mod workload;

pub use agreement::Agreement;
pub use workload::{Command, Workload};
