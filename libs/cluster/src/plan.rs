//! The one object that all shards see: who owns each slot as far as that is settled, and the moves that are open.

use serde::{Deserialize, Serialize};

use crate::{SLOT_COUNT, Slot, Slots};

/// Counts the shards from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ShardId(pub u16);

/// Numbers the moves. A slot has that of the move which brought it to its owner.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub shard: ShardId,
    pub epoch: Epoch,
    pub slots: Slots,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SlotMap(Vec<Owner>);

impl SlotMap {
    pub fn owners(&self) -> &[Owner] {
        &self.0
    }

    pub fn owner_of(&self, slot: Slot) -> Option<ShardId> {
        self.0.iter().find(|owner| owner.slots.contains(slot)).map(|owner| owner.shard)
    }

    pub fn slots_of(&self, shard: ShardId) -> Slots {
        self.0.iter().filter(|owner| owner.shard == shard).fold(Slots::default(), |all, owner| all.union(&owner.slots))
    }

    pub fn assign(&mut self, owner: Owner) {
        self.remove(&owner.slots);
        self.0.push(owner);
    }

    pub fn remove(&mut self, slots: &Slots) {
        self.0.retain_mut(|owner| {
            owner.slots = owner.slots.minus(slots);
            !owner.slots.is_empty()
        });
    }

    /// Whether each slot has exactly one owner.
    pub fn is_whole(&self) -> bool {
        let covered = self.0.iter().fold(Slots::default(), |all, owner| all.union(&owner.slots));
        covered == Slots::all() && self.0.iter().map(|owner| owner.slots.len()).sum::<usize>() == covered.len()
    }
}

impl FromIterator<Owner> for SlotMap {
    fn from_iter<T: IntoIterator<Item = Owner>>(owners: T) -> Self {
        Self(owners.into_iter().collect())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    pub epoch: Epoch,
    pub from: ShardId,
    pub to: ShardId,
    pub slots: Slots,
}

impl Move {
    /// Its slots, once it has succeeded.
    pub(crate) fn owner(&self) -> Owner {
        Owner { shard: self.to, epoch: self.epoch, slots: self.slots.clone() }
    }
}

/// How a move has ended for good, by its source's word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Outcome {
    Moved,
    Cancelled,
}

/// Whoever changes it must write on the version that they read *before* asking any shard. A shard whose log has gone back
/// in time makes a new version, so that no word of its former self settles anything.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Plan {
    /// The slots of an open move are still their source's here.
    owners: SlotMap,
    /// No shard is in two.
    moves: Vec<Move>,
    /// Those of them that should end where they began, if it is not too late.
    unwanted: Vec<Epoch>,
    last_epoch: Epoch,
}

/// How many slots a shard should have.
fn share(ShardId(shard): ShardId, shards: u16) -> usize {
    if shard < shards { usize::from(SLOT_COUNT / shards + u16::from(shard < SLOT_COUNT % shards)) } else { 0 }
}

impl Plan {
    /// For a new cache of at least one shard.
    pub fn even(shards: u16) -> Self {
        let (mut left, epoch) = (Slots::all(), Epoch(1));
        let owners = (0..shards).map(ShardId).map(|shard| {
            let slots = left.first(share(shard, shards));
            left = left.minus(&slots);
            Owner { shard, epoch, slots }
        });
        Self { owners: owners.collect(), moves: Vec::new(), unwanted: Vec::new(), last_epoch: epoch }
    }

    pub fn owners(&self) -> &SlotMap {
        &self.owners
    }

    pub fn moves(&self) -> &[Move] {
        &self.moves
    }

    pub fn last_epoch(&self) -> Epoch {
        self.last_epoch
    }

    pub fn move_of(&self, shard: ShardId) -> Option<&Move> {
        self.moves.iter().find(|open| open.from == shard || open.to == shard)
    }

    pub(crate) fn is_unwanted(&self, epoch: Epoch) -> bool {
        self.unwanted.contains(&epoch)
    }

    /// False also if this copy is from before the move.
    pub(crate) fn has_settled(&self, epoch: Epoch) -> bool {
        epoch <= self.last_epoch && self.moves.iter().all(|open| open.epoch != epoch)
    }

    /// Works towards an even spread over so many shards, in moves of at most `step` slots. No slot moves needlessly.
    pub fn rebalance(&mut self, shards: u16, step: usize) {
        let known = self.owners.0.iter().map(|owner| owner.shard.0 + 1).fold(shards, u16::max);
        let surplus = |shard| self.owners.slots_of(shard).len() as isize - share(shard, shards) as isize;
        let is_wanted = |open: &Move| surplus(open.from).min(-surplus(open.to)) >= open.slots.len() as isize;
        self.unwanted = self.moves.iter().filter(|open| !is_wanted(open)).map(|open| open.epoch).collect();
        let free: Vec<_> = (0..known).map(ShardId).filter(|&shard| self.move_of(shard).is_none()).collect();
        let sources = free.iter().filter(|&&shard| surplus(shard) > 0);
        for (&from, &to) in sources.zip(free.iter().filter(|&&shard| surplus(shard) < 0)) {
            let count = step.min(surplus(from).min(-surplus(to)).unsigned_abs());
            self.last_epoch.0 += 1;
            self.moves.push(Move { epoch: self.last_epoch, from, to, slots: self.owners.slots_of(from).first(count) });
        }
    }

    pub fn settle(&mut self, epoch: Epoch, outcome: Outcome) {
        self.unwanted.retain(|&unwanted| unwanted != epoch);
        for ended in self.moves.extract_if(.., |open| open.epoch == epoch) {
            if outcome == Outcome::Moved {
                self.owners.assign(ended.owner());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns how many slots moved.
    fn reshard(plan: &mut Plan, shards: u16) -> usize {
        plan.rebalance(shards, 1000);
        let Some(first) = plan.moves.first().cloned() else { return 0 };
        assert!(first.slots.len() <= 1000);
        plan.settle(first.epoch, Outcome::Moved);
        first.slots.len() + reshard(plan, shards)
    }

    #[test]
    fn any_number_of_shards_gets_an_even_spread_by_the_fewest_moved_slots() {
        let mut plan = Plan::even(1);
        for shards in [3, 2, 7, 8, 50, 1] {
            let held = |plan: &Plan, shard| plan.owners.slots_of(ShardId(shard)).len();
            let fewest: usize = (0..shards).map(|it| share(ShardId(it), shards).saturating_sub(held(&plan, it))).sum();
            assert_eq!(reshard(&mut plan, shards), fewest);
            let least = usize::from(SLOT_COUNT / shards);
            assert!(
                plan.owners.is_whole() && (0..shards).all(|shard| (least..=least + 1).contains(&held(&plan, shard)))
            );
        }
    }

    #[test]
    fn a_move_is_unwanted_while_an_edit_has_taken_its_reason() {
        let mut plan = Plan::even(1);
        for (shards, is_unwanted) in [(2, false), (1, true), (3, false)] {
            plan.rebalance(shards, 1000);
            assert_eq!((plan.moves.len(), plan.is_unwanted(Epoch(2))), (1, is_unwanted));
        }
    }
}
