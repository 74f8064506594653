//! `perdure-server [redis.conf] [--option value ...]`

use std::process::ExitCode;

use mimalloc::MiMalloc;
use perdure_store::allocator::Counting;

#[global_allocator]
static ALLOCATOR: Counting<MiMalloc> = Counting(MiMalloc);

fn main() -> ExitCode {
    perdure_server::process::run(&std::env::args_os().skip(1).collect::<Vec<_>>())
}
