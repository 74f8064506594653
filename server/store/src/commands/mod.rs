//! The data commands, one file for each family.

pub mod arguments;
mod bitmap;
mod dump;
mod expiry;
mod floats;
mod geo;
mod hash;
pub mod help;
mod hyperloglog;
mod keys;
mod list;
pub mod long_double;
mod object;
mod popping;
mod sampling;
pub mod scan;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;

use crate::command::{DataCommand, Group};

/// Every data command, by family. A group may have several.
pub const FAMILIES: &[(Group, &[DataCommand])] = &[
    (Group::Keyspace, keys::COMMANDS),
    (Group::Keyspace, expiry::COMMANDS),
    (Group::Keyspace, object::COMMANDS),
    (Group::Keyspace, dump::COMMANDS),
    (Group::Keyspace, sort::COMMANDS),
    (Group::String, string::COMMANDS),
    (Group::Bitmap, bitmap::COMMANDS),
    (Group::HyperLogLog, hyperloglog::COMMANDS),
    (Group::List, list::COMMANDS),
    (Group::Hash, hash::COMMANDS),
    (Group::Set, set::COMMANDS),
    (Group::SortedSet, sorted_set::COMMANDS),
    (Group::Geo, geo::COMMANDS),
    (Group::Stream, stream::COMMANDS),
];
