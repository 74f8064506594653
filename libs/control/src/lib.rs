//! How other programs talk to a server.

#![forbid(unsafe_code)]

#[cfg(feature = "client")]
pub mod client;
mod fields;
mod info;
pub mod reply;
pub mod request;

pub use fields::{Field, FieldError};
pub use info::InfoFields;
