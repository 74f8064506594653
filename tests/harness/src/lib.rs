//! What tests share: real servers, a client, and waiting.
//!
//! Nothing here uses Perdure's own crates, so a fault in a codec cannot hide behind the same fault in its witness.
//! Failures panic with a message, as suits tests; the `try_` functions are for connections that are meant to break.

mod azurite;
mod certificates;
mod cgroup;
mod client;
mod content;
mod editors;
mod front;
mod gcs;
mod minio;
mod peer;
mod port;
mod process;
mod programs;
mod random;
mod relay;
mod reply;
mod s3;
mod server;
mod skip;
mod sshd;
mod storm;
mod tls;
mod wait;
mod writers;

pub use azurite::Azurite;
pub use certificates::{make_authority, make_certificate};
pub use cgroup::MemoryLimit;
pub use client::{Client, encode};
pub use content::Content;
pub use editors::Encoding;
pub use front::{Front, Message};
pub use gcs::Gcs;
pub use minio::Minio;
pub use port::{Port, free_port};
pub use process::{Process, children_of, peak_resident_bytes, reset_peak_resident_bytes};
pub use programs::{program, stock_redis_conf, tool};
pub use random::Random;
pub use relay::{Fault, Relay};
pub use reply::Reply;
pub use s3::S3;
pub use server::{Kind, Refusal, Server};
pub use skip::{is_root, skip};
pub use sshd::{SshKey, Sshd};
pub use storm::Storm;
pub use tls::TlsFront;
pub use wait::{TIMEOUT, wait_for, wait_until, wait_within};
pub use writers::{Ledger, Mark, NumberedWriters};
