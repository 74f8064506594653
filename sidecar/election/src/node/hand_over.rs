//! A switchover: the primary fences its server, and names a replica that has taken its whole log. No election is needed,
//! and nothing is lost with or without quorum.

use super::{Node, Plan};
use crate::flaw::Flaw;
use crate::timing::{DRAIN_TIMEOUT, EXPIRY, HEIR_TIMEOUT, Millis};
use crate::{Cause, Members, Promotion, Record, ServerRole, ServerView};

/// A pod that is still there after this long was not being stopped after all.
const LEAVING: Millis = 60_000;

/// Why the primary stayed primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// None of the pods that were asked for is a replica with a vote that keeps up.
    NoHeir,
    /// None took the rest of the log in time.
    TooSlow,
    LeaseOutOfReach,
}

#[derive(Clone, Copy, Default)]
pub(super) enum HandOver {
    #[default]
    Idle,
    /// After a failure. Each attempt holds writes, so one that no one asks for is not repeated at once.
    Resting {
        until: Millis,
    },
    Seeking {
        heirs: Members,
        until: Millis,
    },
    Draining {
        heirs: Members,
        until: Millis,
    },
}

impl Node {
    /// Asks for a switchover to one of these. It does nothing unless this is the primary.
    pub fn switch_over(&mut self, heirs: Members, now: Millis) {
        if let Some(reign) = &mut self.reign
            && matches!(reign.hand_over, HandOver::Idle | HandOver::Resting { .. })
        {
            reign.hand_over = HandOver::Seeking { heirs, until: now + HEIR_TIMEOUT };
            self.refusal = None;
        }
    }

    /// Its pod is about to stop: it hands over if it is or becomes the primary, and is no one's heir.
    pub fn leave(&mut self, now: Millis) {
        self.leaving_until = now + LEAVING;
        self.switch_over(Members::ALL, now);
    }

    /// Why the last switchover failed, if it is over and did.
    pub fn refusal(&self) -> Option<Refusal> {
        self.refusal
    }

    /// `None` while it should go on leading.
    pub(super) fn hand_over(&mut self, record: &Record, view: &ServerView, now: Millis) -> Option<Plan> {
        let must_go = now < self.leaving_until || !self.wanted.instances.contains(self.me);
        let willing = |heirs: Members| {
            let heirs = heirs & record.members & self.wanted.instances;
            heirs.filter(|member| self.heard(member, now).is_some_and(|report| !report.leaving))
        };
        let fit = |heirs: Members| willing(heirs) & self.keeping_up(now);
        let may_begin = self.lease.reachable && matches!(view.role, ServerRole::Leader { .. });
        let rest = HandOver::Resting { until: now + EXPIRY };
        let (next, refusal) = match self.reign.as_ref()?.hand_over {
            HandOver::Idle if must_go => (HandOver::Seeking { heirs: Members::ALL, until: now + HEIR_TIMEOUT }, None),
            HandOver::Resting { until } if now >= until => (HandOver::Idle, None),
            HandOver::Seeking { heirs, .. } if may_begin && !fit(heirs).is_empty() => {
                (HandOver::Draining { heirs: fit(heirs), until: now + DRAIN_TIMEOUT }, None)
            }
            HandOver::Seeking { until, .. } | HandOver::Draining { until, .. }
                if now >= until && !self.lease.reachable =>
            {
                (rest, Some(Refusal::LeaseOutOfReach))
            }
            HandOver::Seeking { heirs, until } if now >= until || willing(heirs).is_empty() => {
                (rest, Some(Refusal::NoHeir))
            }
            HandOver::Draining { until, .. } if now >= until && self.lease.calling.is_none() => {
                (rest, Some(Refusal::TooSlow))
            }
            same => (same, None),
        };
        self.refusal = refusal.or(self.refusal);
        self.reign.as_mut()?.hand_over = next;
        let HandOver::Draining { heirs, until } = next else { return None };
        let write = self.bequeath(record, view, heirs, now).filter(|_| now < until);
        Some(Plan { order: self.fence(), write, greet: record.members, leads: true, awaited: heirs, hurry: true })
    }

    fn bequeath(&self, record: &Record, view: &ServerView, heirs: Members, now: Millis) -> Option<Record> {
        // A change of the members may have been under way when the heirs were chosen.
        let mut holdings =
            (heirs & record.members).iter().filter_map(|heir| Some((heir, self.heard(heir, now)?.holding?)));
        let (heir, holding) =
            holdings.find(|(_, held)| held.position == view.logged || self.flaws.has(Flaw::HandsOverToALaggard))?;
        self.is_still().then_some(Record {
            term: record.term + 1,
            primary: heir,
            run: holding.run,
            in_sync: record.in_sync.with(self.me).without(heir),
            offset: view.end,
            promotion: Promotion { from: Some(self.me), cause: Cause::Switchover, lossless: true, lost_bytes: 0 },
            ..*record
        })
    }
}
