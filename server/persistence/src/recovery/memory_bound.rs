//! How much memory a load may take. A server takes what it needs, but a check may run where the data does not fit.

use std::fs;

use super::{RecoveryError, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MemoryBound {
    Any,
    /// The load fails once the process has this many bytes of its own.
    UpTo(u64),
    /// Each key and each command is tried by itself, and then dropped.
    None,
}

impl MemoryBound {
    /// For this many more bytes, or else for half of what the machine and the container have left.
    pub fn for_more(bytes: Option<u64>, left_in_container: Option<u64>) -> Self {
        let left = || [kilobytes("/proc/meminfo", "MemAvailable:"), left_in_container].into_iter().flatten().min();
        let bytes = bytes.or_else(|| Some(left()? / 2));
        bytes.map_or(Self::Any, |bytes| Self::UpTo(resident().saturating_add(bytes)))
    }

    #[inline]
    pub(super) fn keeps_data(self) -> bool {
        self != Self::None
    }

    /// Fails unless there is room for this many more bytes.
    pub(super) fn check(self, coming: u64) -> Result<()> {
        match self {
            Self::UpTo(limit) if resident().saturating_add(coming) >= limit => Err(RecoveryError::NoRoom),
            _ => Ok(()),
        }
    }
}

fn resident() -> u64 {
    kilobytes("/proc/self/status", "RssAnon:").unwrap_or(0)
}

/// A figure that the kernel gives in kilobytes, in bytes.
fn kilobytes(file: &str, label: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    Some(text.split_once(label)?.1.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}
