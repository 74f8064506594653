//! How other programs talk to a server.

#![forbid(unsafe_code)]

mod fields;
pub mod reply;
pub mod request;

pub use fields::{Field, FieldError};
