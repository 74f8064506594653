//! A client's replies, of which some may not leave until the log has come far enough.

use std::collections::VecDeque;

use perdure_formats::aof::LogOffset;
use perdure_formats::resp::{Protocol, ReplyBuffer};

/// One reply that waits for the log. Positions count all bytes that the client was ever to be sent.
struct Hold {
    start: usize,
    end: usize,
    until: LogOffset,
}

pub struct Output {
    pub reply: ReplyBuffer,
    sent: usize,
    holds: VecDeque<Hold>,
}

impl Default for Output {
    fn default() -> Self {
        Self { reply: ReplyBuffer::new(Protocol::Resp2), sent: 0, holds: VecDeque::new() }
    }
}

impl Output {
    /// Holds back the reply that starts at this length of the buffer, and so all that follow it.
    #[inline]
    pub fn hold(&mut self, start: usize, until: LogOffset) {
        self.holds.push_back(Hold { start: self.sent + start, end: self.sent + self.reply.len(), until });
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
        let Some(first) = self.holds.front().map(|hold| hold.start) else { return };
        let old = self.reply.as_bytes()[first - self.sent..].to_vec();
        self.reply.truncate(first - self.sent);
        let mut copied = 0;
        for hold in self.holds.drain(..).filter(|hold| hold.until > released && hold.start < hold.end) {
            self.reply.raw(&old[copied..hold.start - first]);
            self.reply.error(error);
            copied = hold.end - first;
        }
        self.reply.raw(&old[copied..]);
    }

    #[inline]
    pub fn sendable(&self) -> &[u8] {
        let bytes = self.reply.as_bytes();
        self.holds.front().map_or(bytes, |hold| &bytes[..hold.start - self.sent])
    }

    pub fn sent(&mut self, len: usize) {
        self.reply.discard_front(len);
        self.sent += len;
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
        let mut output = Output::default();
        for (reply, until) in [(1, Some(10)), (2, None), (3, Some(20))] {
            let start = output.reply.len();
            output.reply.integer(reply);
            until.into_iter().for_each(|until| output.hold(start, LogOffset(until)));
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
