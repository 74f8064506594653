//! The arguments that several commands share.

pub mod cache;
pub mod moment;
pub mod selection;
