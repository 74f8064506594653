//! One pod of a cache rewrites its log at a time. The primary's sidecar gives out the turn.

use std::sync::Mutex;
use std::time::Duration;

use perdure_api::contract::role::TURN_PATH;
use perdure_election::Member;
use perdure_election::timing::Millis;

use super::{Mode, Shared, lock, peers};

const TURN: Millis = 15_000;
const TIMEOUT: Duration = Duration::from_secs(1);

/// Who has it, and until when.
#[derive(Default)]
pub struct Turn(Mutex<Option<(Member, Millis)>>);

impl Turn {
    pub fn grant(&self, member: Member, now: Millis) -> bool {
        let mut turn = lock(&self.0);
        let is_free = turn.is_none_or(|(holder, until)| holder == member || now >= until);
        if is_free {
            *turn = Some((member, now + TURN));
        }
        is_free
    }
}

/// Without a primary the answer is no, which costs nothing: no log grows meanwhile.
pub async fn ask(shared: &Shared) -> bool {
    if shared.mode() != Mode::Member {
        return true;
    }
    match shared.with_node(|node, _| node.record().filter(|record| !record.vacant).map(|it| it.primary)).flatten() {
        Some(primary) if primary == shared.me => shared.turn.grant(primary, shared.now()),
        Some(primary) => {
            tokio::time::timeout(TIMEOUT, peers::post(shared, primary, TURN_PATH, &shared.me)).await == Ok(Some(true))
        }
        None => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_turn_is_kept_by_asking_and_lost_by_silence() {
        let (turn, first, second) = (Turn::default(), Member::FIRST, Member::try_from(1).unwrap());
        assert!(turn.grant(first, 0) && !turn.grant(second, 1));
        assert!(turn.grant(first, TURN - 1) && !turn.grant(second, TURN + 1));
        assert!(turn.grant(second, 2 * TURN) && !turn.grant(first, 2 * TURN));
    }
}
