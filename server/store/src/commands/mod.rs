//! The data commands, one file for each family.

pub mod arguments;
mod expiry;
mod hash;
pub mod help;
mod keys;
mod list;
pub mod long_double;
mod object;
mod popping;
mod sampling;
pub mod scan;
mod set;
mod sorted_set;
mod string;

use crate::command::{DataCommand, Group};

/// Every data command, by family. A group may have several.
pub const FAMILIES: &[(Group, &[DataCommand])] = &[
    (Group::Keyspace, keys::COMMANDS),
    (Group::Keyspace, expiry::COMMANDS),
    (Group::Keyspace, object::COMMANDS),
    (Group::String, string::COMMANDS),
    (Group::List, list::COMMANDS),
    (Group::Hash, hash::COMMANDS),
    (Group::Set, set::COMMANDS),
    (Group::SortedSet, sorted_set::COMMANDS),
];
