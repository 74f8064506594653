//! A member while another is primary: following it, confirming it, and waiting it out when it falls silent.

use super::{Node, Plan};
use crate::flaw::Flaw;
use crate::timing::{EXPIRY, Millis};
use crate::{Blocked, Hello, Lack, Members, Order, Record, Reply, ServerRole, Standing};

impl Node {
    pub(super) fn follow(&mut self, record: &Record, now: Millis) -> Plan {
        self.blocked = self.stranded(record, now);
        // A primary that someone else has named may not know it yet.
        let knows = self.heard(record.primary, now).is_some_and(|report| report.term >= record.term);
        let greet = if knows { Members::NONE } else { Members::only(record.primary) };
        Plan { order: self.follower_order(record, now), write: self.expire(record, now), greet, ..Plan::default() }
    }

    fn follower_order(&self, record: &Record, now: Millis) -> Option<Order> {
        let view = self.server.view?;
        let Record { primary, term, .. } = *record;
        let follows = matches!(view.role, ServerRole::Replica { of, .. } if of == Some(primary));
        if follows && self.server.follows == Some((view.run, term)) {
            let earned = view.standing != Standing::Whole && self.server.caught_up == Some((view.run, term));
            return (earned && !self.flaws.has(Flaw::NeverRegainsItsVote)).then_some(Order::Vouch(view.run));
        }
        // A server that was turned away would pause before it tried again.
        let holding = self.heard(primary, now).and_then(|report| report.holding);
        if holding.is_some_and(|held| held.run == record.run && held.position.term == term) {
            return Some(Order::Follow { primary, term });
        }
        self.fence().filter(|_| !matches!(view.role, ServerRole::Replica { .. }))
    }

    /// The vacant record, once the primary's permit must have lapsed.
    ///
    /// A permit rests on a renewal, which would have changed the version, or on a confirmation from each member, this
    /// one included. A pod outside the members knows nothing of those, so only a user can make it speak.
    pub(super) fn expire(&self, record: &Record, now: Millis) -> Option<Record> {
        let forced = self.lease.known.is_some_and(|lease| self.override_for(&lease).is_some());
        (self.has_expired(now) && (record.members.contains(self.me) || forced))
            .then_some(Record { vacant: true, ..*record })
    }

    fn has_expired(&self, now: Millis) -> bool {
        let backed_at = if self.flaws.has(Flaw::ForgetsItsConfirmations) { 0 } else { self.backed_at };
        now >= self.lease.since.max(backed_at) + EXPIRY && self.lease.reachable
    }

    /// Why a pod outside the members can only wait: they have all fallen silent, and no one declares the vacancy.
    pub(super) fn stranded(&self, record: &Record, now: Millis) -> Option<Blocked> {
        let is_silent = record.members.iter().all(|member| member != self.me && self.heard(member, now).is_none());
        (is_silent && self.has_expired(now)).then(|| Blocked {
            lack: Lack::RecentCopy,
            unheard: record.members,
            voteless: Members::NONE,
            best: self.report(now).holding.filter(|own| own.has_data()).map(|own| (self.me, own.position)),
        })
    }

    /// Answers a peer. Call [`Node::step`] afterwards.
    pub fn answer(&mut self, hello: &Hello, now: Millis) -> Reply {
        let from = &hello.report;
        if from.member != self.me {
            self.hear(from, now);
        }
        let is_primary =
            |record: &Record| (record.primary, record.term, record.vacant) == (from.member, from.term, false);
        let from_primary = hello.leads && self.record().is_some_and(is_primary);
        if from_primary {
            self.server.caught_up = hello.caught_up.map(|run| (run, from.term));
            self.server.look_now |= hello.hurry;
        }
        // A primary that has lapsed while the Lease is within reach must renew that, or make way.
        let confirms = from_primary && self.lease.settled && (hello.has_permit || !self.lease.reachable);
        if confirms {
            self.backed_at = now;
        }
        Reply { report: self.report(now), confirms }
    }
}
