//! The types of values: against plain models, through files, and through the log.

mod commands;
mod files;
mod hash;
mod large_loads;
mod list;
mod long_strings;
mod session;
mod set;
mod sorted_set;
mod strategies;
mod streams;
mod strings;
