//! What the fuzz targets share: a limit on memory, and the promises of the log reader.

use std::alloc::System;
use std::io::{self, Read};

use cap::Cap;
use perdure_formats::aof::{Reader, Start, Verdict};

/// Far more than any input of the fuzzer's size can back. libFuzzer's own `-malloc_limit_mb` needs a sanitizer, which
/// stable Rust does not have.
const HEAP_LIMIT: usize = 64 << 20;

/// An allocation past the limit aborts, and the fuzzer keeps the input.
#[global_allocator]
static ALLOCATOR: Cap<System> = Cap::new(System, HEAP_LIMIT);

/// Gives its bytes a few at a time, so that every refill of a reader's buffer is taken.
pub struct Trickle<'a>(pub &'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = 1 + self.0.len() as u64 % 13;
        (&mut self.0).take(most).read(buffer)
    }
}

/// A command's name and arguments.
pub type Command = Vec<Vec<u8>>;

fn read_log(source: impl Read) -> (Vec<Command>, Verdict) {
    let mut commands = Vec::new();
    let verdict = Reader::new(source, Start::default())
        .for_each(|command| commands.push(command.args().map(<[u8]>::to_vec).collect()))
        .expect("memory is readable");
    (commands, verdict)
}

/// Reads a log, and checks what holds for any bytes at all.
pub fn check_log(file: &[u8]) -> (Vec<Command>, Verdict) {
    let (commands, verdict) = read_log(file);
    assert_eq!(read_log(Trickle(file)), (commands.clone(), verdict.clone()), "the size of reads must not matter");
    assert_eq!(verdict.summary().commands, commands.len() as u64);
    assert!(verdict.summary().end_position <= file.len() as u64);
    if let Some(damage) = verdict.damage() {
        assert!(damage.explain("the.aof").contains("the.aof"));
    }
    if let Verdict::TornTail(_, damage) = &verdict {
        let (kept, healed) = read_log(&file[..damage.position as usize]);
        assert!(matches!(healed, Verdict::Clean(_)), "cutting off {damage:?} leaves {healed:?}");
        assert_eq!(kept, commands);
    }
    (commands, verdict)
}
