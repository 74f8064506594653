//! A client's replies, of which some may not leave until the log has come far enough.

use std::collections::VecDeque;

use perdure_formats::aof::LogOffset;
use perdure_formats::resp::{ReplyBuffer, Storage};

/// What an empty buffer keeps while its client is busy.
const RETAINED_BYTES: usize = 16 << 10;

/// One reply that waits for the log.
struct Hold {
    start: usize,
    len: usize,
    until: LogOffset,
}

pub struct Output {
    pub(super) reply: ReplyBuffer,
    sent: usize,
    /// What a hold calls the buffer's position 0. It wraps around.
    origin: usize,
    holds: VecDeque<Hold>,
}

impl Output {
    pub fn new(storage: Storage) -> Self {
        Self { reply: ReplyBuffer::with_storage(storage), sent: 0, origin: 0, holds: VecDeque::new() }
    }

    pub fn reply(&mut self) -> &mut ReplyBuffer {
        &mut self.reply
    }

    /// Holds back the reply that starts at this length of the buffer, and so all that follow it.
    #[inline]
    pub fn hold(&mut self, start: usize, until: LogOffset) {
        let len = self.reply.len().saturating_sub(start);
        self.holds.push_back(Hold { start: self.origin.wrapping_add(start), len, until });
    }

    pub fn is_holding(&self) -> bool {
        !self.holds.is_empty()
    }

    /// Lets replies go that need no more than this. Returns whether there were any.
    pub fn release(&mut self, released: LogOffset) -> bool {
        let count = self.holds.iter().take_while(|hold| hold.until <= released).count();
        self.holds.drain(..count);
        count > 0
    }

    /// Puts this error in place of each reply that needs more than `released`, and lets all go.
    pub fn fail(&mut self, released: LogOffset, error: &str) {
        let mut old = self.reply.take();
        let mut moved = self.origin;
        for hold in self.holds.drain(..).filter(|hold| hold.until > released && hold.len > 0) {
            old.move_front(hold.start.wrapping_sub(moved), Some(&mut self.reply));
            old.move_front(hold.len, None);
            self.reply.error(error);
            moved = hold.start.wrapping_add(hold.len);
        }
        old.move_front(old.len(), Some(&mut self.reply));
    }

    /// The position of the first reply that is held, or else of the end.
    #[inline]
    fn released_len(&self) -> usize {
        self.holds.front().map_or(self.reply.len(), |hold| hold.start.wrapping_sub(self.origin))
    }

    /// The next bytes. More may follow once they are sent.
    #[inline]
    pub fn sendable(&self) -> &[u8] {
        let bytes = self.reply.as_bytes();
        &bytes[..bytes.len().min(self.released_len())]
    }

    pub fn sent(&mut self, len: usize) {
        let end = self.origin.wrapping_add(self.reply.len());
        let released = self.released_len().saturating_sub(len);
        self.reply.discard_front(len);
        self.reply.prepare(released);
        self.reply.shrink_to(RETAINED_BYTES);
        (self.sent, self.origin) = (self.sent + len, end.wrapping_sub(self.reply.len()));
    }

    #[inline]
    pub fn memory(&self) -> usize {
        self.reply.memory() + self.holds.capacity() * size_of::<Hold>()
    }

    /// Gives back the memory that holds nothing.
    pub fn shrink(&mut self) {
        self.reply.shrink_to(0);
        self.holds.shrink_to_fit();
    }

    /// Drops all, for a client that gets no more.
    pub fn clear(&mut self) {
        self.reply.take();
        self.holds = VecDeque::new();
    }

    pub fn total_sent(&self) -> usize {
        self.sent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A write, a read and another write.
    fn pipeline() -> Output {
        let mut output = Output::new(Storage::default());
        for (reply, until) in [(1, Some(10)), (2, None), (3, Some(20))] {
            let start = output.reply.len();
            output.reply.integer(reply);
            if let Some(until) = until {
                output.hold(start, LogOffset(until));
            }
        }
        output
    }

    #[test]
    fn replies_leave_in_order_as_the_log_advances() {
        let mut output = pipeline();
        assert!(!output.release(LogOffset(9)) && output.sendable().is_empty());
        assert!(output.release(LogOffset(10)));
        assert_eq!(output.sendable(), b":1\r\n:2\r\n");
        output.sent(5);
        assert!(output.release(LogOffset(20)));
        assert_eq!(output.sendable(), b"2\r\n:3\r\n");
    }

    #[test]
    fn a_failure_replaces_only_the_replies_that_it_concerns() {
        let mut output = pipeline();
        output.fail(LogOffset(0), "E");
        assert_eq!(output.sendable(), b"-E\r\n:2\r\n-E\r\n");
        let mut output = pipeline();
        output.fail(LogOffset(10), "E");
        assert_eq!(output.sendable(), b":1\r\n:2\r\n-E\r\n");
    }
}
