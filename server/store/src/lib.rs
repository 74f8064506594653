//! The keyspace, its data types and their commands, with no I/O.
