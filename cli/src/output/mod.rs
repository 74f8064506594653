//! Writing results, for people and for programs.

pub mod display;
pub mod progress;
pub mod structured;
