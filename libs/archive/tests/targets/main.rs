//! The codec against the `age` and `zstd` programs, and the back ends against real servers on loopback.

mod buckets;
mod codec;
mod conformance;
mod credentials;
mod identity;
mod listings;
mod memory;
mod mock;
mod servers;
mod sftp;
mod storms;
mod stumbles;
