//! The primary's knowledge of how far behind each replica is, in time.
//!
//! A replica is set a goal: the end of the primary's log. When it reports having reached it, it is known to have had
//! all that the primary had when the goal was set, and gets the next.

use crate::timing::Millis;
use crate::{MAX_MEMBERS, Member, Members, Record, Report, RunId};

pub(super) struct Replicas {
    term: u64,
    each: [Progress; MAX_MEMBERS],
    /// Those that the last primary found in sync, and when this one took over.
    inherited: (Members, Millis),
}

#[derive(Clone, Copy, Default)]
struct Progress {
    run: Option<RunId>,
    /// The number of calls to the own server when that process was first heard of. Only a later call gives a goal
    /// that covers all that an earlier process of this member may have reported as logged.
    heard_after: u64,
    goal: Option<(u64, Millis)>,
    reached: Option<Millis>,
}

impl Replicas {
    pub fn new(record: &Record, now: Millis) -> Self {
        Self { term: record.term, each: Default::default(), inherited: (record.in_sync, now) }
    }

    pub fn on_report(&mut self, report: &Report, calls: u64) {
        let Some(holding) = report.holding else { return };
        let progress = &mut self.each[report.member.ordinal()];
        if progress.run != Some(holding.run) {
            *progress = Progress { run: Some(holding.run), heard_after: calls, ..Progress::default() };
        }
        if let Some((offset, set_at)) = progress.goal
            && holding.linked
            && (report.term, holding.position.term) == (self.term, self.term)
            && holding.position.offset >= offset
        {
            (progress.goal, progress.reached) = (None, Some(set_at));
        }
    }

    /// The own server's log ended at `end`, in call number `call`.
    pub fn on_view(&mut self, end: u64, call: u64, called_at: Millis) {
        for progress in self.each.iter_mut().filter(|progress| progress.run.is_some() && call > progress.heard_after) {
            progress.goal.get_or_insert((end, called_at));
        }
    }

    pub fn caught_up(&self, member: Member) -> Option<RunId> {
        let progress = &self.each[member.ordinal()];
        progress.reached.and(progress.run)
    }

    pub fn is_within(&self, member: Member, lag: Millis, now: Millis) -> bool {
        self.each[member.ordinal()].reached.is_some_and(|at| now < at + lag)
    }

    pub fn was_within(&self, member: Member, lag: Millis, now: Millis) -> bool {
        let (members, since) = self.inherited;
        self.is_within(member, lag, now) || members.contains(member) && now < since + lag
    }
}
