//! Seeded schedules of resharding under load, with every kind of fault at any step.
//!
//! `PERDURE_SEED` chooses the schedules, and `PERDURE_SCHEDULES` how many there are.

mod shard;
mod world;

use world::{Tally, World};

use crate::flaw::Flaw;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect("a number"))
}

#[test]
fn no_schedule_breaks_an_invariant() {
    let (first, count) =
        (setting("PERDURE_SEED").unwrap_or_else(|| fastrand::u64(..1 << 60)), setting("PERDURE_SCHEDULES"));
    let mut tally = Tally::default();
    for seed in (first..).take(count.unwrap_or(100_000) as usize) {
        if let Err(fault) = World::new(seed, None).run(&mut tally) {
            panic!("{fault}. Replay it with PERDURE_SEED={seed} PERDURE_SCHEDULES=1 PERDURE_TRACE=1");
        }
    }
    println!("{tally:?}");
    if count.is_none() {
        let Tally { writes, moved, cancelled, points_in_a_move, .. } = tally;
        assert!([writes, moved, cancelled, points_in_a_move].iter().all(|&count| count > 1000), "{tally:?}");
        // Three kinds of fault, at each of the stages of a record and in the source's hold.
        assert!(tally.faults.len() == 3 * 7 && tally.faults.values().all(|&count| count > 10), "{tally:?}");
    }
}

#[test]
fn each_broken_rule_is_caught() {
    let flaws = [
        Flaw::SourceServesWhileHolding,
        Flaw::SourceTellsBeforeItIsDurable,
        Flaw::AnyAttemptWillDo,
        Flaw::LateAnswersCount,
        Flaw::RewoundSourceSkipsItsChallenge,
        Flaw::RewoundSourceResumesTheMove,
        Flaw::RewoundShardTrustsItsLog,
        Flaw::SourceDeletesBeforeItIsArchived,
        Flaw::RewoundShardLeavesThePlanAlone,
        Flaw::RepliesPassTheBarrier,
        Flaw::MovesPassTheBarrier,
    ];
    for flaw in flaws {
        let run = |seed| World::new(seed, Some(flaw)).run(&mut Tally::default()).err().map(|fault| (seed, fault));
        let (seed, fault) = (0..100_000).find_map(run).unwrap_or_else(|| panic!("{flaw:?} goes unnoticed"));
        println!("{flaw:?}, in schedule {seed}: {fault}");
        assert_eq!(World::new(seed, None).run(&mut Tally::default()), Ok(()), "with no rule broken");
    }
}
