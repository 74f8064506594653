//! Redis's wire and file formats: bytes in, values out.
//!
//! Nothing here opens a file or a socket. Readers take any [`std::io::Read`], and a length field never causes an
//! allocation beyond what the input has backed.

pub mod aof;
pub mod conf;
pub mod info;
pub mod listpack;
pub mod lzf;
pub mod manifest;
pub mod number;
pub mod rdb;
pub mod resp;
pub mod text;

/// The Redis version that clients are told, so that they use the right commands. Valkey tells the same.
pub const REDIS_VERSION: &str = "7.2.4";
