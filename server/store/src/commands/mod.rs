//! The data commands, one file for each family.

pub mod arguments;
mod expiry;
pub mod help;
mod keys;
pub mod long_double;
mod object;
pub mod scan;
mod string;

use crate::command::{DataCommand, Group};

/// Every data command, by family. A group may have several.
pub const FAMILIES: &[(Group, &[DataCommand])] = &[
    (Group::Keyspace, keys::COMMANDS),
    (Group::Keyspace, expiry::COMMANDS),
    (Group::Keyspace, object::COMMANDS),
    (Group::String, string::COMMANDS),
];
