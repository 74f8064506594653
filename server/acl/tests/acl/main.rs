//! Permissions, against real Valkey and on their own.

mod files;
mod fixture;
mod logins;
mod random_rules;
mod refusals;
mod table;
