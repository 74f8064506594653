//! Lists, hashes, sets and sorted sets: each against a plain model, through files, and through the log.

mod commands;
mod files;
mod hash;
mod list;
mod session;
mod set;
mod sorted_set;
mod strategies;
