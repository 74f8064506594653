//! Users and their permissions. There is no I/O: files, time and randomness are arguments.
//!
//! A user has passwords and one or more selectors. A selector names commands, keys, channels and databases, and a call
//! is allowed if one selector allows all of it. No password is kept, only its SHA-256 digest.

mod catalog;
mod command_rules;
pub mod commands;
mod denial;
mod file;
mod log;
mod password;
mod rule;
mod selector;
mod user;
mod users;

pub use denial::Denial;
pub use file::FileError;
pub use log::{Context, Log, Occasion};
pub use rule::{Fault, RuleError};
pub use users::{Acl, UserId};
