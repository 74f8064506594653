//! RDB, Redis's snapshot format, and DUMP payloads, which hold one of its values.
//!
//! ```text
//! "REDIS0010"                       or "VALKEY080"
//! 0xfa name value                   aux fields
//! 0xf5 source                       function libraries
//! 0xfe db  0xfb keys expiring       for each database, then for each of its keys:
//!   [0xfc expiry] [0xf8 idle | 0xf9 frequency] type key value
//! 0xff crc64
//! ```
//!
//! [`Reader`] takes every encoding of Redis 2 to 8 and Valkey 9 and gives a few shapes of [`Value`]. It judges a file
//! by its records, not by its version number, and refuses whatever it would have to drop. [`Encoder`] writes version
//! 10, which Redis 7.0 and all that followed it load, unless a hash has field expiry.

mod checksum;
mod codes;
mod collections;
mod dump;
mod encoder;
mod error;
mod header;
mod input;
mod intset;
mod long_string;
mod packed;
mod pieces;
mod reader;
mod stream;
mod stream_decoder;
mod value;
mod ziplist;
mod zipmap;

pub use checksum::Checksum;
pub use collections::{Chunks, Field, Fields, Members, ScoredMembers};
pub use dump::Dump;
pub use encoder::Encoder;
pub use error::{Error, Problem};
pub use header::{Dialect, HEADER_LEN, Header, has_magic};
pub use pieces::Pieces;
pub use reader::{Entry, Reader, Record};
pub use stream::{Consumer, Group, PendingEntry, Stream, StreamEntry, StreamId, StreamNode, StreamState};
pub use stream_decoder::{StreamPart, StreamParts};
pub use value::Value;
