//! Runs a blocking filter, from a reader to a writer, over an async stream.

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::mem;

use bytes::{Buf, Bytes};
use futures::future::{self, FutureExt};
use futures::stream::{self, BoxStream, StreamExt};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use crate::chunks::CHUNK_BYTES;

const CHUNKS_IN_FLIGHT: usize = 2;

/// What `filter` writes while it reads `source`. The stream ends at the first error of either. Dropping it ends the
/// filter's thread.
pub(super) fn pipe<'a, E: From<io::Error> + Send + 'static>(
    mut source: BoxStream<'a, Result<Bytes, E>>,
    filter: impl FnOnce(&mut Input, &mut Output) -> Result<(), E> + Send + 'static,
) -> BoxStream<'a, Result<Bytes, E>> {
    let (feed, chunks) = mpsc::channel(CHUNKS_IN_FLIGHT);
    let (sender, mut filtered) = mpsc::channel(CHUNKS_IN_FLIGHT);
    let pump = async move {
        loop {
            let next = match source.next().await.transpose() {
                Ok(next) => next,
                Err(error) => return Some(Err(error)),
            };
            let last = next.is_none();
            if feed.send(next).await.is_err() || last {
                return None;
            }
        }
    };
    let results = async move {
        let thread = spawn_blocking(move || {
            let mut output = Output { sender, chunk: Vec::new() };
            filter(&mut Input { chunks, chunk: Bytes::new(), ended: false }, &mut output)?;
            Ok(output.send()?)
        });
        let verdict = thread.map(|joined| joined.unwrap_or_else(|error| Err(io::Error::from(error).into())).err());
        let failure = verdict.into_stream().filter_map(|error: Option<E>| future::ready(error.map(Err)));
        stream::poll_fn(move |context| filtered.poll_recv(context)).map(Ok).chain(failure)
    };
    // The pump yields a source's error in the same poll that closes the filter's input, so that error comes first.
    let both = stream::select(pump.into_stream().filter_map(future::ready), results.flatten_stream()).boxed();
    let until_error = stream::unfold(Some(both), |both| async {
        let mut both = both?;
        let item = both.next().await?;
        let rest = item.is_ok().then_some(both);
        Some((item, rest))
    });
    until_error.fuse().boxed()
}

pub(super) struct Input {
    /// `None` marks the end, so that a source that broke off is not taken for a whole one.
    chunks: mpsc::Receiver<Option<Bytes>>,
    chunk: Bytes,
    ended: bool,
}

impl Input {
    pub(super) fn copy_to(&mut self, writer: &mut impl Write) -> io::Result<u64> {
        let mut copied = 0;
        while !self.fill_buf()?.is_empty() {
            let chunk = mem::take(&mut self.chunk);
            writer.write_all(&chunk)?;
            copied += chunk.len() as u64;
        }
        Ok(copied)
    }
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.chunk.is_empty() && !self.ended {
            match self.chunks.blocking_recv().ok_or(ErrorKind::BrokenPipe)? {
                Some(chunk) => self.chunk = chunk,
                None => self.ended = true,
            }
        }
        Ok(&self.chunk)
    }

    fn consume(&mut self, count: usize) {
        self.chunk.advance(count);
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

pub(super) struct Output {
    sender: mpsc::Sender<Bytes>,
    chunk: Vec<u8>,
}

impl Output {
    pub(super) fn copy_from(&mut self, mut reader: impl Read) -> io::Result<()> {
        loop {
            self.chunk.reserve_exact(CHUNK_BYTES);
            if reader.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut self.chunk)? == 0 {
                return Ok(());
            }
            self.send()?;
        }
    }

    fn send(&mut self) -> io::Result<()> {
        if self.chunk.is_empty() {
            return Ok(());
        }
        self.sender.blocking_send(mem::take(&mut self.chunk).into()).map_err(|_| ErrorKind::BrokenPipe.into())
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.chunk.len() == CHUNK_BYTES {
            self.send()?;
            self.chunk.reserve_exact(CHUNK_BYTES);
        }
        let count = bytes.len().min(CHUNK_BYTES - self.chunk.len());
        self.chunk.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.send()
    }
}
