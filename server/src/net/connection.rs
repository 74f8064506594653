//! One client's socket, and what is known of its readiness.

use std::io::{self, ErrorKind};

use super::listener::Stream;

/// What one client may be sent before the others get their turn.
const SEND_BYTES: usize = 256 << 10;

pub struct Connection {
    pub stream: Box<dyn Stream>,
    /// Events come on edges, so these remember that the socket is not known to be drained, or full.
    pub may_read: bool,
    pub may_write: bool,
    /// A short read does not mean that there is nothing more: the end of the input has arrived, or the stream buffers.
    pub reads_to_the_end: bool,
    pub is_queued: bool,
    pub is_unfinished: bool,
    /// An I/O thread has read requests, which run in its next turn.
    pub has_read_ahead: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    Bytes(usize),
    Nothing,
    End,
    Broken,
}

impl Connection {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        Self {
            reads_to_the_end: stream.has_buffers(),
            stream,
            may_read: false,
            may_write: true,
            is_queued: false,
            is_unfinished: false,
            has_read_ahead: false,
        }
    }

    pub fn read(&mut self, space: &mut [u8]) -> Reading {
        let (reading, may_read) = match self.stream.read(space) {
            Ok(0) => (Reading::End, false),
            Ok(len) => (Reading::Bytes(len), len == space.len() || self.reads_to_the_end),
            Err(error) if error.kind() == ErrorKind::WouldBlock => (Reading::Nothing, false),
            Err(error) if error.kind() == ErrorKind::Interrupted => (Reading::Nothing, true),
            Err(_) => (Reading::Broken, true),
        };
        self.may_read = may_read;
        reading
    }

    /// Sends one turn's worth, and returns how much that was.
    pub fn send(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(SEND_BYTES)];
        let result = if piece.is_empty() { self.stream.flush().map(|()| 0) } else { self.stream.write(piece) };
        match result {
            Ok(len) => {
                self.may_write = len == piece.len() || self.stream.has_buffers();
                Ok(len)
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => Ok(0),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.may_write = false;
                Ok(0)
            }
            Err(error) => Err(error),
        }
    }
}
