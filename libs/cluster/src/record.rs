//! What a shard's log and snapshots say about its slots. Each new record replaces the last one whole.

use serde::{Deserialize, Serialize};

use crate::{Epoch, Move, Outcome, Plan, ShardId, Slot, SlotMap, Slots, Token};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    pub shard: ShardId,
    pub owned: SlotMap,
    /// It will begin no move up to this one.
    pub finished: Epoch,
    /// Of that move, if this shard was its source.
    pub outcome: Option<Outcome>,
    pub open: Option<(Move, Open)>,
    /// The log has gone back in time, by a restore or a forced primary, so nothing above can be trusted.
    pub is_rewound: bool,
}

/// How far a shard's part in a move has come. A source logs nothing until it releases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Open {
    /// The target is getting this attempt's data, which stays hidden.
    Importing(Token),
    /// It has all of it, and may no longer give up by itself.
    Ready(Token),
    /// It owned the slots by a log that has gone back in time.
    Unconfirmed,
    /// The commit. The source keeps its copy, and names the attempt that the target may go on from, if any.
    Released(Option<Token>),
    /// The source's log has gone back in time, so it may have released.
    InDoubt,
}

/// What becomes of a request for a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Serve,
    /// It will be clear in a moment.
    Hold,
    /// To this shard, or else to the one that the plan names.
    Redirect(Option<ShardId>),
}

impl Record {
    pub fn new(shard: ShardId) -> Self {
        Self { shard, owned: SlotMap::default(), finished: Epoch(0), outcome: None, open: None, is_rewound: false }
    }

    pub fn route(&self, slot: Slot) -> Route {
        match self.open.as_ref().filter(|(open, _)| open.slots.contains(slot)) {
            _ if self.is_rewound => Route::Hold,
            Some((open, Open::Importing(_))) => Route::Redirect(Some(open.from)),
            Some((open, Open::Released(_))) => Route::Redirect(Some(open.to)),
            Some((_, Open::Ready(_) | Open::Unconfirmed | Open::InDoubt)) => Route::Hold,
            None if self.owned.owner_of(slot).is_some() => Route::Serve,
            None => Route::Redirect(None),
        }
    }

    /// The slots whose keys it must keep.
    pub fn kept(&self) -> Slots {
        let owned = self.owned.slots_of(self.shard);
        self.open.as_ref().map_or(owned.clone(), |(open, _)| owned.union(&open.slots))
    }

    /// The record after what the plan has settled, if that is news. The copy of the plan may be of any age.
    pub fn following(&self, plan: &Plan) -> Option<Self> {
        let mut next = self.clone();
        for owner in plan.owners().owners().iter().filter(|it| it.shard == self.shard && it.epoch > self.finished) {
            next.owned.assign(owner.clone());
            next.finish(next.finished.max(owner.epoch), None);
        }
        if let Some((ended, _)) = next.open.take_if(|(open, _)| plan.has_settled(open.epoch)) {
            next.finish(next.finished.max(ended.epoch), None);
        }
        (!self.is_rewound && next != *self).then_some(next)
    }

    /// What a rewound record becomes. The plan must be the version that this shard has made since.
    pub(crate) fn recovered(&self, plan: &Plan) -> Self {
        let owned = plan.owners().owners().iter().filter(|owner| owner.shard == self.shard).cloned().collect();
        let mut next = Self { owned, finished: plan.last_epoch(), ..Self::new(self.shard) };
        let Some(planned) = plan.move_of(self.shard) else { return next };
        next.finished = Epoch(planned.epoch.0 - 1);
        let stage = self.open.as_ref().filter(|(open, _)| open == planned).map(|(_, stage)| *stage);
        let is_finished = self.finished == planned.epoch;
        let stage = match stage {
            Some(Open::Released(_)) => {
                next.owned.remove(&planned.slots);
                stage
            }
            _ if is_finished && self.outcome == Some(Outcome::Moved) => {
                next.owned.remove(&planned.slots);
                next.finish(planned.epoch, self.outcome);
                None
            }
            _ if planned.from == self.shard => Some(Open::InDoubt),
            _ if self.owned.owners().contains(&planned.owner()) => Some(Open::Unconfirmed),
            Some(Open::Importing(_)) => None,
            _ => stage,
        };
        Self { open: stage.map(|stage| (planned.clone(), stage)), ..next }
    }

    pub(crate) fn finish(&mut self, epoch: Epoch, outcome: Option<Outcome>) {
        if epoch > self.finished {
            self.finished = epoch;
            self.outcome = outcome;
        }
    }
}
