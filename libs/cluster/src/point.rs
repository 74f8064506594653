//! Restore points across shards: if one write was acknowledged before another was sent, a point with the second has the
//! first.
//!
//! 1. A coordinator has each primary note its position, and raise a [`Barrier`].
//! 2. When all have answered, it lowers the barriers.
//! 3. If none had lapsed, [`sources`] says whose data each slot is restored from.

use std::time::Duration;

use crate::{Open, Owner, Record, SlotMap, Token};

/// A barrier lapses by itself after this long.
const TIMEOUT: Duration = Duration::from_millis(50);

/// While it is up, nothing leaves the shard that tells of what came after the noted position: no reply, no message, and no
/// word about a move. Commands go on running. A new primary starts without one.
#[derive(Default)]
pub struct Barrier(Option<(Token, Duration)>);

impl Barrier {
    /// Returns false if one is up already. A late request thus neither prolongs that one, nor moves its position.
    pub fn raise(&mut self, point: Token, now: Duration) -> bool {
        let is_new = !self.is_up(now) && self.0.is_none_or(|(last, _)| last != point);
        if is_new {
            self.0 = Some((point, now + TIMEOUT));
        }
        is_new
    }

    pub fn is_up(&self, now: Duration) -> bool {
        self.0.is_some_and(|(_, until)| now < until)
    }

    /// Returns whether it has been up without a break since it was raised for this point.
    pub fn lower(&mut self, point: Token, now: Duration) -> bool {
        let has_held = self.is_up(now) && self.0.is_some_and(|(raised, _)| raised == point);
        if has_held {
            self.0 = Some((point, Duration::ZERO));
        }
        has_held
    }
}

/// From the records of all shards at their noted positions. None while a log that has gone back in time leaves a doubt.
pub fn sources(records: &[&Record]) -> Option<SlotMap> {
    let mut owners: Vec<_> = records.iter().flat_map(|record| record.owned.owners()).cloned().collect();
    for record in records {
        match &record.open {
            _ if record.is_rewound => return None,
            Some((_, Open::InDoubt | Open::Unconfirmed)) => return None,
            // Nobody has served the slots since the release, so the source's copy is the newest.
            Some((open, Open::Released(_))) if !owners.contains(&open.owner()) => {
                owners.push(Owner { shard: open.from, ..open.owner() });
            }
            _ => {}
        }
    }
    Some(SlotMap::from_iter(owners)).filter(SlotMap::is_whole)
}
