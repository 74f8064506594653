//! The right to accept writes: given for a term, for a short time, and bound to quorums.

use std::time::Duration;

use perdure_control::request::Quorum;
use perdure_formats::aof::LogOffset;

/// The furthest offset that enough members have logged.
fn reached(quorum: &Quorum, logged_by: impl Fn(&str) -> LogOffset) -> LogOffset {
    let offsets = || quorum.members.iter().map(|member| logged_by(member));
    let is_reached = |offset: &LogOffset| offsets().filter(|other| other >= offset).count() >= quorum.count;
    offsets().filter(is_reached).max().unwrap_or_default()
}

pub(crate) struct WritePermit {
    term: u64,
    /// By the monotonic clock.
    until: Duration,
    quorums: Vec<Quorum>,
    /// The end of the command that it began with. What came before is committed only together with that.
    begun: LogOffset,
    is_established: bool,
}

impl WritePermit {
    /// `end` is that of the log. Every reply waits for it, so one who `was_serving` need not stop.
    pub fn new(term: u64, until: Duration, quorums: Vec<Quorum>, end: LogOffset, was_serving: bool) -> Self {
        Self { term, until, is_established: was_serving || quorums.is_empty(), quorums, begun: end + 1 }
    }

    pub fn renew(&mut self, until: Duration, quorums: Vec<Quorum>) {
        self.is_established |= quorums.is_empty();
        self.until = until.max(self.until);
        self.quorums = quorums;
    }

    pub fn term(&self) -> u64 {
        self.term
    }

    pub fn time_left(&self, now: Duration) -> Duration {
        self.until.saturating_sub(now)
    }

    #[inline]
    pub fn allows_writes(&self, now: Duration) -> bool {
        self.is_established && now < self.until
    }

    /// How far this server and all quorums have logged, once that is within the term.
    pub fn commit(&mut self, own: LogOffset, logged_by: impl Fn(&str) -> LogOffset) -> Option<LogOffset> {
        let reached = self.quorums.iter().map(|quorum| reached(quorum, &logged_by)).fold(own, LogOffset::min);
        self.is_established |= reached >= self.begun;
        (reached >= self.begun).then_some(reached)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quorum_reaches_what_enough_members_have_logged() {
        let reached_by = |count| {
            let quorum = Quorum { count, members: ["30", "10", "20", "20"].map(String::from).into() };
            reached(&quorum, |member| LogOffset(member.parse().unwrap())).0
        };
        assert_eq!([1, 2, 3, 4].map(reached_by), [30, 20, 20, 10]);
    }
}
