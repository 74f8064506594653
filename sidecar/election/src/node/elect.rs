//! A member while there is no primary: voting, and naming the winner.

use super::{Node, Plan};
use crate::ballots::{Ballots, Choice};
use crate::flaw::Flaw;
use crate::timing::{EXPIRY, GRACE, Millis};
use crate::{Blocked, Cause, Holding, Lease, Member, Members, Promotion, Record, ServerRole, Standing};

/// Whether the volumes hold the cache's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Survey {
    /// It cannot be told yet.
    Pending,
    /// A pod leads, or can be elected safely.
    Safe,
    /// `term` is the one that has ended, or 0 if there has been none.
    Blocked { term: u64, blocked: Blocked },
}

impl Node {
    /// A sole instance that is to get replicas names itself, and goes on serving meanwhile. Other volumes can only be
    /// left over from before it was alone.
    pub(super) fn found_alone(&self, lease: &Lease) -> Option<Plan> {
        let view = self.server.view.filter(|view| view.standing == Standing::Sole)?;
        let (old, only_me) = (lease.record.unwrap_or_default(), Members::only(self.me));
        let named = self.reign.as_ref().is_some_and(|reign| reign.has_renewed() && old.run == view.run);
        let leads = matches!(view.role, ServerRole::Leader { .. }) && self.reign.is_some();
        if named || leads || lease.record.is_some() && old.members != only_me {
            return None;
        }
        let record = Record {
            term: old.term.max(view.logged.term) + 1,
            primary: self.me,
            run: view.run,
            members: only_me,
            offset: view.end,
            backs_up: self.me,
            failovers: old.failovers,
            promotion: Promotion { lossless: true, ..Promotion::default() },
            ..Record::default()
        };
        Some(Plan { write: Some(record), ..Plan::default() })
    }

    pub(super) fn elect(&mut self, lease: &Lease, now: Millis) -> Plan {
        let volumes = self.wanted.volumes();
        let members = lease.record.map_or(volumes, |record| record.members);
        let (ballots, answered) = self.ballots(lease, Members::NONE, now);
        let waited = now - self.lease.since;
        let write = match ballots.count(lease.record.as_ref(), volumes) {
            Ok(choice) if (members - answered).is_empty() || waited >= GRACE => {
                Some(self.promote(lease, &ballots, choice))
            }
            Ok(_) => None,
            Err(blocked) => {
                // Every election begins with too few ballots.
                self.blocked = (waited >= 2 * GRACE).then_some(blocked);
                // Without a record, no one has waited out a primary that the Lease may have had before.
                let patience = if lease.record.is_some() || blocked.unheard.is_empty() { GRACE } else { EXPIRY };
                let winner = self.override_for(lease).filter(|winner| ballots.cast().contains(*winner));
                // It could acknowledge nothing, and the pods that it waits for may yet bring a safe choice.
                let is_futile = self.wanted.needs_a_majority() && !ballots.cast().is_majority_of(self.wanted.instances);
                winner.filter(|_| waited >= patience && !is_futile).map(|winner| self.force(lease, &ballots, winner))
            }
        };
        let order = self.fence().filter(|_| !self.flaws.has(Flaw::VotesWithoutFencing));
        Plan { order, write, greet: members | volumes, ..Plan::default() }
    }

    /// The ballots for this version of the Lease, and who has cast one or has no server to cast one with.
    fn ballots(&self, lease: &Lease, ignored: Members, now: Millis) -> (Ballots, Members) {
        let asked = lease.record.map_or(Members::NONE, |record| record.members) | self.wanted.volumes();
        let own = self.report(now);
        let (mut ballots, mut answered) = (Ballots::new(self.flaws), Members::NONE);
        for member in (asked.with(self.me) - ignored).iter() {
            let Some(report) = (if member == self.me { Some(&own) } else { self.heard(member, now) }) else { continue };
            match report.holding {
                Some(holding) if report.ballot == Some(lease.version) => ballots.add(member, holding),
                Some(_) => continue,
                None => {}
            }
            answered = answered.with(member);
        }
        (ballots, answered)
    }

    /// What the election would come to. With `is_empty`, this pod has no server yet, and counts as a new volume.
    pub fn survey(&self, is_empty: bool, now: Millis) -> Survey {
        let Some(lease) = self.lease.known.filter(|lease| self.found_alone(lease).is_none()) else {
            return Survey::Pending;
        };
        let term = lease.record.map_or(0, |record| record.term);
        if let Some(record) = lease.record.filter(|record| !record.vacant) {
            let leads =
                self.heard(record.primary, now).and_then(|it| it.holding).is_some_and(|it| it.run == record.run);
            return match self.stranded(&record, now) {
                Some(blocked) => Survey::Blocked { term, blocked },
                None if leads || record.primary == self.me && !is_empty => Survey::Safe,
                None => Survey::Pending,
            };
        }
        // A stopping pod's volume may be going too.
        let leaving = Members::ALL.filter(|member| self.heard(member, now).is_some_and(|report| report.leaving));
        let (mut ballots, _) = self.ballots(&lease, leaving, now);
        if is_empty {
            ballots.add(self.me, Holding::default());
        }
        match ballots.count(lease.record.as_ref(), self.wanted.volumes()) {
            Ok(_) => Survey::Safe,
            Err(blocked) => Survey::Blocked { term, blocked },
        }
    }

    /// Has this pod name `winner` if the election after `term` cannot end safely. Whatever the winner lacks is lost.
    pub fn choose(&mut self, term: u64, winner: Member) {
        self.chosen = Some((term, winner));
    }

    pub(super) fn override_for(&self, lease: &Lease) -> Option<Member> {
        let term = lease.record.map_or(0, |record| record.term);
        let chosen = self.chosen.filter(|(after, _)| *after == term).map(|(_, winner)| winner);
        lease.force.filter(|pod| *pod == self.me).or(chosen)
    }

    fn promote(&self, lease: &Lease, ballots: &Ballots, Choice { winner, lossless }: Choice) -> Record {
        let old = lease.record.unwrap_or_default();
        let term = old.term.max(ballots.highest_term()) + 1;
        let (members, quorum, first_term) = match lease.record {
            None => {
                let members = self.wanted.instances.with(winner);
                (members, self.wanted.quorum_of(members), term)
            }
            // It would only wait for the other, and then drop it.
            Some(_) if old.quorum && old.members.len() == 2 && !(old.members - ballots.cast()).is_empty() => {
                (Members::only(winner), false, old.first_term)
            }
            Some(_) => (old.members, old.quorum, old.first_term),
        };
        let holding = ballots.of(winner);
        let from = lease.record.map(|record| record.primary);
        let cause = if from.is_some() { Cause::Failover } else { Cause::Founding };
        let lost_bytes = if lossless { 0 } else { old.offset.saturating_sub(holding.position.offset) };
        Record {
            term,
            primary: winner,
            run: holding.run,
            vacant: false,
            members,
            quorum,
            first_term,
            in_sync: (old.in_sync & members).without(winner),
            offset: holding.position.offset,
            failovers: old.failovers + u64::from(from.is_some()),
            promotion: Promotion { from, cause, lossless, lost_bytes },
            ..old
        }
    }

    /// The members start again from the winner's data. Unless the spec needs a majority, it serves alone at once, and
    /// the others rejoin as they catch up.
    fn force(&self, lease: &Lease, ballots: &Ballots, winner: Member) -> Record {
        let mut record = self.promote(lease, ballots, Choice { winner, lossless: false });
        if ballots.of(winner).standing != Standing::Seed {
            record.promotion.cause = Cause::Forced;
        }
        let quorum = self.wanted.needs_a_majority() && !self.flaws.has(Flaw::ForcedPrimaryStandsAlone);
        let members = if quorum { self.wanted.instances.with(winner) } else { Members::only(winner) };
        Record { members, quorum, first_term: record.term, in_sync: Members::NONE, ..record }
    }
}
