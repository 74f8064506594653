//! Checking a batch, a transaction or a command that is too long to hold, as it streams by.
//!
//! It accepts only what is plainly sound. Anything else is left to the reader, which holds the record to judge it.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read};
use std::ops::Range;

use crc_fast::{CrcAlgorithm, Digest};

use super::chunk::Effect;
use super::command::{Malformed, length, parse_command};
use super::reader::CHUNK_LEN;
use super::{Cause, Seal};

/// More than a line with a length takes.
const MAX_LINE_LEN: u64 = 32;
const LONGEST_EFFECT: usize = "discard".len();

/// A record that is sound.
#[derive(Debug, Default)]
pub(super) struct Scan {
    pub len: u64,
    pub commands: usize,
    /// The lengths of runs of whole commands. Each fits a chunk, or else is one command.
    pub runs: VecDeque<u64>,
    pub crc: u32,
}

pub(super) enum Finding {
    Sound(Scan),
    /// The commands are in good form as far as they go, so no editor has converted them.
    Damaged(Cause),
    Unclear,
}

/// Passes bytes on, and takes their CRC-32C.
struct Summing<R> {
    input: R,
    digest: Digest,
}

impl<R> Summing<R> {
    fn new(input: R) -> Self {
        Self { input, digest: new_digest() }
    }
}

pub(super) fn new_digest() -> Digest {
    Digest::new(CrcAlgorithm::Crc32Iscsi)
}

impl<R: Read> Read for Summing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.input.read(buffer).inspect(|&len| self.digest.update(&buffer[..len]))
    }
}

/// Whether `input` starts with the batch of this seal, and that holds whole commands and transactions.
pub fn is_sound_batch(input: impl Read, seal: &Seal) -> io::Result<bool> {
    Ok(matches!(batch(input, seal)?, Finding::Sound(_)))
}

/// What a seal of all these bytes has as its CRC.
pub fn batch_crc(input: impl Read) -> io::Result<u32> {
    let mut summing = Summing::new(input);
    io::copy(&mut summing, &mut io::sink())?;
    Ok(summing.digest.finalize() as u32)
}

pub(super) fn batch(input: impl Read, seal: &Seal) -> io::Result<Finding> {
    let mut scanner = Scanner::new(input.take(seal.len));
    let mut result = Ok(());
    while result.is_ok() && scanner.scan.len < seal.len {
        result = scanner.command()?;
    }
    let Summing { input, digest } = scanner.input.into_inner();
    let crc = digest.finalize() as u32;
    Ok(match result {
        Err(Malformed::Incomplete) if input.limit() > 0 => Finding::Damaged(Cause::Truncated),
        Ok(()) if crc != seal.crc => Finding::Damaged(Cause::ChecksumMismatch),
        Ok(()) if !scanner.is_open => Finding::Sound(Scan { crc, ..scanner.scan }),
        _ => Finding::Unclear,
    })
}

/// One command without a seal, or one transaction. It has no CRC.
pub(super) fn unsealed(input: impl Read) -> io::Result<Finding> {
    let mut scanner = Scanner::new(input);
    while scanner.is_open || scanner.scan.commands == 0 {
        if scanner.command()?.is_err() {
            return Ok(Finding::Unclear);
        }
    }
    Ok(Finding::Sound(scanner.scan))
}

struct Scanner<R> {
    input: BufReader<Summing<R>>,
    scan: Scan,
    /// Whether a transaction has begun.
    is_open: bool,
    args: Vec<Range<usize>>,
}

/// An I/O error, or what is wrong with the bytes.
enum Failure {
    Io(io::Error),
    Malformed(Malformed),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Malformed(Malformed::Incomplete),
            _ => Self::Io(error),
        }
    }
}

impl<R: Read> Scanner<R> {
    fn new(input: R) -> Self {
        let input = BufReader::with_capacity(64 << 10, Summing::new(input));
        Self { input, scan: Scan::default(), is_open: false, args: Vec::new() }
    }

    fn command(&mut self) -> io::Result<Result<(), Malformed>> {
        self.args.clear();
        let buffer = self.input.buffer();
        let (len, effect) = match parse_command(buffer, 0, &mut self.args) {
            Ok(len) => {
                let effect = if let [name] = &self.args[..] { Effect::of(&buffer[name.clone()]) } else { Effect::None };
                self.input.consume(len);
                (len as u64, effect)
            }
            Err(_) => match self.pass_command() {
                Ok(passed) => passed,
                Err(Failure::Io(error)) => return Err(error),
                Err(Failure::Malformed(malformed)) => return Ok(Err(malformed)),
            },
        };
        match effect {
            Effect::None => {}
            Effect::Begin => self.is_open = true,
            Effect::Commit => self.is_open = false,
            Effect::Discard => return Ok(Err(Malformed::At(0))),
        }
        match self.scan.runs.back_mut().filter(|run| **run + len <= CHUNK_LEN as u64) {
            Some(run) => *run += len,
            None => self.scan.runs.push_back(len),
        }
        (self.scan.len, self.scan.commands) = (self.scan.len + len, self.scan.commands + 1);
        Ok(Ok(()))
    }

    /// Reads a command that the buffer does not hold all of, and returns its length.
    fn pass_command(&mut self) -> Result<(u64, Effect), Failure> {
        const BAD: Failure = Failure::Malformed(Malformed::At(0));
        let (mut line, mut effect) = (Vec::new(), Effect::None);
        let count = self.length(b'*', &mut line)?;
        let mut total = line.len() as u64;
        for _ in 0..count {
            let len = self.length(b'$', &mut line)?;
            if count == 1 && len <= LONGEST_EFFECT {
                let name = &mut [0; LONGEST_EFFECT][..len];
                self.input.read_exact(name)?;
                effect = Effect::of(name);
            } else {
                io::copy(&mut self.input.by_ref().take(len as u64), &mut io::sink())?;
            }
            let mut ending = [0; 2];
            self.input.read_exact(&mut ending)?;
            if ending != *b"\r\n" {
                return Err(BAD);
            }
            total += (line.len() + len + 2) as u64;
        }
        if count == 0 { Err(BAD) } else { Ok((total, effect)) }
    }

    fn length(&mut self, marker: u8, line: &mut Vec<u8>) -> Result<usize, Failure> {
        line.clear();
        self.input.by_ref().take(MAX_LINE_LEN).read_until(b'\n', line)?;
        length(line, 0, marker).map(|(len, _)| len).map_err(Failure::Malformed)
    }
}
