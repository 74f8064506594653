//! Counting ballots: whether they are enough to choose safely, and who wins.

use std::cmp::Reverse;

use crate::flaw::{Flaw, Flaws};
use crate::{Holding, MAX_MEMBERS, Member, Members, Position, Record, Standing};

/// Why no one can be made primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blocked {
    pub lack: Lack,
    /// The members whose position is not known. Once there are none, the other pods that have a volume.
    pub unheard: Members,
    /// Those that were heard, and have lost writes that they once had.
    pub voteless: Members,
    /// The most advanced pod with data that was heard, member or not, and how far it has come.
    pub best: Option<(Member, Position)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lack {
    /// There is no record, so any volume may have the newest data.
    EveryInstance,
    /// Under quorum, too few members have a vote.
    Majority,
    /// No one who was heard is known to have kept up with the last primary.
    RecentCopy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Choice {
    pub winner: Member,
    pub lossless: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Ballots {
    holdings: [Holding; MAX_MEMBERS],
    cast: Members,
    flaws: Flaws,
}

impl Ballots {
    pub fn new(flaws: Flaws) -> Self {
        Self { flaws, ..Self::default() }
    }

    pub fn add(&mut self, member: Member, mut holding: Holding) {
        if self.flaws.has(Flaw::VotesAfterLosingItsVolume)
            || self.flaws.has(Flaw::VotesAfterLosingWrites) && holding.standing == Standing::Unsynced
        {
            holding.standing = Standing::Whole;
        }
        self.holdings[member.ordinal()] = holding;
        self.cast = self.cast.with(member);
    }

    pub fn cast(&self) -> Members {
        self.cast
    }

    pub fn of(&self, member: Member) -> &Holding {
        &self.holdings[member.ordinal()]
    }

    pub fn highest_term(&self) -> u64 {
        self.cast.iter().map(|member| self.term_of(member)).max().unwrap_or(0)
    }

    /// `volumes` are the pods that may hold data. They stand in for the members while there is no record.
    pub fn count(&self, record: Option<&Record>, volumes: Members) -> Result<Choice, Blocked> {
        let members = record.map_or(volumes, |record| record.members);
        let heard = self.cast & members;
        let is_current = |member| record.is_none_or(|it| member == it.primary || self.term_of(member) >= it.first_term);
        let whole = self.with(Standing::Whole, heard).filter(is_current);
        let kept = whole | self.with(Standing::Unsynced, heard).filter(is_current);
        let all_heard = heard == members;
        let (lack, verdict) = match record {
            None if !all_heard => (Lack::EveryInstance, None),
            _ if all_heard && self.only_a_seed_has_data(heard) => (Lack::RecentCopy, Some(record.is_none())),
            None => (Lack::RecentCopy, self.without_a_record(members, whole, kept)),
            // The last primary logged whatever it acknowledged, and began with all that was acknowledged before. Of
            // two members, so did the other.
            Some(record) if record.quorum => {
                let lossless = whole.is_majority_of(members)
                    || whole.contains(record.primary) && heard.is_majority_of(members)
                    || members.len() == 2 && !whole.is_empty();
                // After a power cut of them all, waiting brings nothing back.
                let all_there_is = all_heard && (kept.is_majority_of(members) || kept.contains(record.primary));
                (Lack::Majority, (lossless || all_there_is).then_some(lossless))
            }
            Some(record) => {
                let lossless = whole.contains(record.primary);
                let witnessed = (kept & record.in_sync).iter().any(|member| self.of(member).warm);
                (Lack::RecentCopy, (lossless || witnessed || all_heard && !kept.is_empty()).then_some(lossless))
            }
        };
        match (verdict, self.best(heard, record)) {
            (Some(lossless), Some(winner)) => Ok(Choice { winner, lossless }),
            _ => Err(Blocked {
                lack,
                unheard: if all_heard { volumes - self.cast } else { members - heard },
                voteless: if record.is_some() { heard - whole } else { Members::NONE },
                best: (self.best(self.cast.filter(|member| self.of(member).has_data()), record))
                    .map(|best| (best, self.of(best).position)),
            }),
        }
    }

    /// The Lease is new, so the volumes must tell who the members were. The most advanced one knows best, and one that
    /// saw itself dropped holds nothing that came after. Returns whether the choice is lossless, if there is one.
    fn without_a_record(&self, volumes: Members, whole: Members, kept: Members) -> Option<bool> {
        // A sole instance names itself.
        if !self.with(Standing::Sole, volumes).is_empty() {
            return None;
        }
        let members = self.of(self.best(kept, None)?).members;
        // Volumes that remember no members may have been dropped, unless there are no others.
        if members.is_empty() {
            return (kept == volumes).then_some(whole == volumes);
        }
        let stayed = kept.filter(|member| self.of(member).members.contains(member));
        stayed.is_majority_of(members).then_some((members - whole).is_empty())
    }

    fn only_a_seed_has_data(&self, heard: Members) -> bool {
        let ours = heard - self.with(Standing::Foreign, heard);
        let seeds = self.with(Standing::Seed, ours);
        !seeds.is_empty() && (ours - seeds).iter().all(|member| !self.of(member).has_data())
    }

    fn with(&self, standing: Standing, among: Members) -> Members {
        among.filter(|member| self.of(member).standing == standing)
    }

    fn term_of(&self, member: Member) -> u64 {
        self.of(member).position.term
    }

    fn best(&self, among: Members, record: Option<&Record>) -> Option<Member> {
        if self.flaws.has(Flaw::OldestPodWins) {
            return among.iter().next();
        }
        among.iter().max_by_key(|&member| {
            let holding = self.of(member);
            let was_primary = record.is_some_and(|record| record.primary == member);
            let (is_ours, is_kept) = (holding.standing != Standing::Foreign, holding.standing != Standing::Lost);
            (is_ours, holding.position, is_kept, was_primary, Reverse(member))
        })
    }
}

#[cfg(test)]
mod tests {
    use Standing::{Foreign, Lost, Seed, Unsynced, Whole};

    use super::*;

    const THREE: Members = Members::first(3);

    fn member(ordinal: usize) -> Member {
        Member::try_from(ordinal).unwrap()
    }

    type Ballot = (usize, Standing, u64, u64);
    type Outcome = Result<(usize, bool), Lack>;

    /// A ballot is an ordinal, a standing, a term and an offset. `remembers` gives the members that a volume recalls.
    fn count_under(record: Option<Record>, warm: bool, cast: &[Ballot], remembers: fn(usize) -> Members) -> Outcome {
        let mut ballots = Ballots::default();
        for &(ordinal, standing, term, offset) in cast {
            let (position, members) = (Position { term, offset }, remembers(ordinal));
            ballots.add(member(ordinal), Holding { position, standing, members, warm, ..Holding::default() });
        }
        let outcome = ballots.count(record.as_ref(), record.map_or(THREE, |record| record.members));
        outcome.map(|choice| (choice.winner.ordinal(), choice.lossless)).map_err(|blocked| blocked.lack)
    }

    /// Pod 0 was the primary of three.
    fn count(quorum: bool, warm: bool, cast: &[Ballot]) -> Outcome {
        let record = Record { members: THREE, quorum, in_sync: Members::only(member(1)), ..Record::default() };
        count_under(Some(record), warm, cast, |_| THREE)
    }

    #[test]
    fn either_of_two_may_lead_but_not_one_that_was_dropped() {
        let pair = Record { members: Members::first(2), quorum: true, ..Record::default() };
        let count = |record, cast| count_under(Some(record), true, cast, |_| Members::NONE);
        assert_eq!(count(pair, &[(1, Whole, 1, 5)]), Ok((1, true)));
        assert_eq!(count(pair, &[(1, Unsynced, 1, 5)]), Err(Lack::Majority));
        let dropped = Record { members: Members::first(1), quorum: false, ..pair };
        assert_eq!(count(dropped, &[(0, Lost, 0, 0), (1, Whole, 1, 5)]), Err(Lack::RecentCopy));
    }

    #[test]
    fn old_volumes_do_not_outvote_the_primary_that_was_chosen_over_them() {
        let record = Record { members: THREE, quorum: true, term: 8, first_term: 8, ..Record::default() };
        let count = |cast| count_under(Some(record), true, cast, |_| THREE);
        assert_eq!(count(&[(1, Whole, 3, 5), (2, Whole, 3, 5)]), Err(Lack::Majority));
        assert_eq!(count(&[(1, Whole, 8, 9), (2, Whole, 8, 7)]), Ok((1, true)));
    }

    #[test]
    fn under_a_new_lease_the_volumes_tell_whether_they_were_the_last_members() {
        let without_first = [(0, Lost, 0, 0), (1, Whole, 3, 5), (2, Whole, 3, 7)];
        assert_eq!(count_under(None, false, &without_first, |_| THREE), Ok((2, false)));
        let scaled_down: [fn(usize) -> Members; 3] =
            [|_| Members::first(1), |pod| if pod == 1 { Members::first(1) } else { THREE }, |_| Members::NONE];
        for remembers in scaled_down {
            assert_eq!(count_under(None, false, &without_first, remembers), Err(Lack::RecentCopy));
        }
        let one_left = [(0, Lost, 0, 0), (1, Lost, 0, 0), (2, Whole, 3, 7)];
        assert_eq!(count_under(None, false, &one_left, |_| THREE), Err(Lack::RecentCopy));
        let all = [(0, Whole, 3, 1), (1, Whole, 3, 5), (2, Whole, 3, 7)];
        assert_eq!(count_under(None, false, &all, |_| Members::NONE), Ok((2, true)));
    }

    #[test]
    fn a_later_term_beats_a_longer_log() {
        assert_eq!(count(true, true, &[(1, Whole, 1, 900), (2, Whole, 2, 50)]), Ok((2, true)));
    }

    #[test]
    fn another_caches_volume_never_wins() {
        assert_eq!(count(true, true, &[(0, Foreign, 7, 900), (1, Whole, 1, 5), (2, Whole, 1, 5)]), Ok((1, true)));
    }

    #[test]
    fn an_emptied_primary_makes_no_majority_with_one_replica() {
        assert_eq!(count(true, true, &[(0, Lost, 0, 0), (1, Whole, 1, 5)]), Err(Lack::Majority));
        assert_eq!(count(true, true, &[(0, Lost, 0, 0), (1, Whole, 1, 5), (2, Whole, 1, 9)]), Ok((2, true)));
        assert_eq!(count(true, true, &[(0, Lost, 0, 0), (1, Whole, 1, 5), (2, Lost, 0, 0)]), Err(Lack::Majority));
    }

    #[test]
    fn after_a_power_cut_of_all_everyone_is_awaited_and_the_loss_is_admitted() {
        assert_eq!(count(true, false, &[(0, Unsynced, 1, 5), (1, Unsynced, 1, 7)]), Err(Lack::Majority));
        assert_eq!(
            count(true, false, &[(0, Unsynced, 1, 5), (1, Unsynced, 1, 7), (2, Unsynced, 1, 6)]),
            Ok((1, false))
        );
    }

    #[test]
    fn without_quorum_only_a_replica_that_kept_up_to_the_end_spares_the_wait() {
        assert_eq!(count(false, true, &[(1, Whole, 1, 5)]), Ok((1, false)));
        assert_eq!(count(false, true, &[(2, Whole, 1, 5)]), Err(Lack::RecentCopy));
        assert_eq!(count(false, false, &[(1, Whole, 1, 5), (2, Whole, 1, 5)]), Err(Lack::RecentCopy));
        assert_eq!(count(false, false, &[(0, Whole, 1, 9)]), Ok((0, true)));
    }

    #[test]
    fn empty_volumes_lead_only_after_a_seed() {
        for quorum in [false, true] {
            assert!(count(quorum, false, &[(0, Lost, 0, 0), (1, Lost, 0, 0), (2, Lost, 0, 0)]).is_err());
            assert_eq!(count(quorum, false, &[(0, Seed, 0, 0), (1, Lost, 0, 0), (2, Lost, 0, 0)]), Ok((0, false)));
        }
    }
}
