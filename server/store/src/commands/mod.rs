//! The commands for keys of any type, and what the types' commands share. A type's own are in its folder in `types`.

pub mod arguments;
mod dump;
pub(crate) mod expiry;
pub(crate) mod floats;
pub mod help;
pub(crate) mod keys;
pub mod long_double;
mod object;
pub(crate) mod popping;
pub(crate) mod sampling;
pub mod scan;
mod sort;

use crate::command::{DataCommand, Group};
use crate::types::{hash, list, set, sorted_set, stream, string};

/// Every data command, by family. A group may have several.
pub const FAMILIES: &[(Group, &[DataCommand])] = &[
    (Group::Keyspace, keys::COMMANDS),
    (Group::Keyspace, expiry::COMMANDS),
    (Group::Keyspace, object::COMMANDS),
    (Group::Keyspace, dump::COMMANDS),
    (Group::Keyspace, sort::COMMANDS),
    (Group::String, string::commands::COMMANDS),
    (Group::Bitmap, string::bitmap::COMMANDS),
    (Group::HyperLogLog, string::hyperloglog::COMMANDS),
    (Group::List, list::commands::COMMANDS),
    (Group::Hash, hash::commands::COMMANDS),
    (Group::Set, set::commands::COMMANDS),
    (Group::SortedSet, sorted_set::commands::COMMANDS),
    (Group::Geo, sorted_set::geo::COMMANDS),
    (Group::Stream, stream::commands::COMMANDS),
];
