//! The real server beside real Redis and Valkey: the same replies, the same files, the same tools.

mod config_file;
mod connection;
mod differential;
mod interchange;
mod pair;
mod protocol;
mod reload;
mod samples;
mod tools;
