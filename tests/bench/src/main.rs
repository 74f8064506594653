//! The benchmark beside Redis and Valkey.

fn main() {}
