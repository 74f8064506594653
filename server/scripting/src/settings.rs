//! What an interpreter is made with.

use crate::host::Log;

#[derive(Clone, Copy)]
pub struct Settings {
    pub log: Log,
    pub memory_limit_bytes: usize,
}

/// What an interpreter runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Scripts,
    Functions,
}
