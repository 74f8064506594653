//! What the server does beyond storing data, one module for each feature, compared with Valkey wherever it can be.

mod acl;
mod blocking;
mod command_table;
mod corners;
mod diagnostics;
mod dialogue;
mod eviction;
mod functions;
mod io_threads;
mod limits;
mod migrate;
mod notifications;
mod pubsub;
mod reload;
mod scripts;
mod tls;
mod tracking;
