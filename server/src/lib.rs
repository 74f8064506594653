//! A Redis-compatible server that does not lose data.
