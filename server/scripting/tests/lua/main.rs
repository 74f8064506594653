//! Scripts and functions, run as a server runs them.

mod cache;
mod hosts;
mod libraries;
mod limits;
mod sandbox;
mod valkey;
