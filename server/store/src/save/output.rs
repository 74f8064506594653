//! The buffer between the encoding of values and the sink.

use std::io;

use perdure_formats::rdb::{Checksum, Encoder};
use perdure_formats::resp::{write_bulk, write_length};

use crate::types::string::{CHUNK_BYTES, MEDIUM_MAX};

const PIECE_BYTES: usize = 256 << 10;

/// Takes the next bytes of a file.
pub type Sink<'a> = dyn FnMut(&[u8]) -> io::Result<()> + 'a;

pub(crate) struct Output<'a, 's> {
    pub(crate) encoder: &'a mut Encoder,
    drain: Drain<'a, 's>,
}

struct Drain<'a, 's> {
    checksum: Option<&'a mut Checksum>,
    /// Without one, all stays in the encoder.
    sink: Option<&'a mut Sink<'s>>,
}

impl<'a, 's> Output<'a, 's> {
    pub(super) fn new(
        encoder: &'a mut Encoder,
        checksum: Option<&'a mut Checksum>,
        sink: Option<&'a mut Sink<'s>>,
    ) -> Self {
        Self { encoder, drain: Drain { checksum, sink } }
    }

    /// Passes the buffer on if it is full. Call it after each small part of a value.
    #[inline]
    pub(crate) fn spill(&mut self) -> io::Result<()> {
        self.drain.spill(self.encoder.buffer())
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.drain.flush(self.encoder.buffer())
    }

    /// An RDB string of any length.
    #[inline]
    pub(crate) fn string(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() > MEDIUM_MAX {
            return self.long_string(bytes.chunks(CHUNK_BYTES).collect(), |_| false);
        }
        self.encoder.member(bytes);
        self.spill()
    }

    pub(crate) fn long_string<P: AsRef<[u8]>>(
        &mut self,
        pieces: Vec<P>,
        is_stale: impl Fn(&P) -> bool,
    ) -> io::Result<()> {
        self.encoder.long_string(pieces, is_stale, |buffer| self.drain.spill(buffer))
    }

    pub(crate) fn command(&mut self, args: &[&[u8]]) -> io::Result<()> {
        write_length(self.encoder.buffer(), b'*', args.len());
        args.iter().try_for_each(|arg| self.argument(arg))
    }

    #[inline]
    pub(crate) fn argument(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() > MEDIUM_MAX {
            return self.long_argument(bytes.len(), bytes.chunks(CHUNK_BYTES));
        }
        write_bulk(self.encoder.buffer(), bytes);
        self.spill()
    }

    /// An argument of `len` bytes. Each piece is dropped once it is written.
    pub(crate) fn long_argument(&mut self, len: usize, pieces: impl Iterator<Item: AsRef<[u8]>>) -> io::Result<()> {
        write_length(self.encoder.buffer(), b'$', len);
        for piece in pieces {
            self.encoder.buffer().extend_from_slice(piece.as_ref());
            self.spill()?;
        }
        self.encoder.buffer().extend_from_slice(b"\r\n");
        Ok(())
    }
}

impl Drain<'_, '_> {
    #[inline]
    fn spill(&mut self, buffer: &mut Vec<u8>) -> io::Result<()> {
        if buffer.len() >= PIECE_BYTES { self.flush(buffer) } else { Ok(()) }
    }

    fn flush(&mut self, buffer: &mut Vec<u8>) -> io::Result<()> {
        let Some(sink) = &mut self.sink else { return Ok(()) };
        let pieces = (buffer.len() / PIECE_BYTES).max(1);
        for piece in buffer.chunks(buffer.len().div_ceil(pieces).max(1)) {
            if let Some(checksum) = &mut self.checksum {
                checksum.update(piece);
            }
            sink(piece)?;
        }
        buffer.clear();
        buffer.shrink_to(4 * PIECE_BYTES);
        Ok(())
    }
}
