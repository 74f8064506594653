//! The buffer between the encoding of values and the sink.

use std::io;

use perdure_formats::rdb::{Checksum, Encoder};
use perdure_formats::resp::write_command;

const PIECE_BYTES: usize = 256 << 10;

/// Takes the next bytes of a file.
pub type Sink<'a> = dyn FnMut(&[u8]) -> io::Result<()> + 'a;

pub(crate) struct Output<'a, 's> {
    pub(crate) encoder: &'a mut Encoder,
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
        Self { encoder, checksum, sink }
    }

    /// Passes the buffer on if it is full. Call it after each small part of a value.
    #[inline]
    pub(crate) fn spill(&mut self) -> io::Result<()> {
        if self.encoder.bytes().len() >= PIECE_BYTES { self.flush() } else { Ok(()) }
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        let Some(sink) = &mut self.sink else { return Ok(()) };
        let buffer = self.encoder.buffer();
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

    pub(crate) fn command(&mut self, args: &[&[u8]]) -> io::Result<()> {
        write_command(self.encoder.buffer(), args);
        self.spill()
    }
}
