//! The perdure command.

fn main() {}
