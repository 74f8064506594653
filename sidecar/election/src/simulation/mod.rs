//! Runs real [`Node`](crate::Node)s through seeded schedules of faults, on a model of the servers, volumes, network and
//! API server.
//!
//! `PERDURE_SCHEDULES` sets how many. `PERDURE_SEED` replays one, and prints what happens in it.

mod calls;
mod faults;
mod logs;
mod pod;
mod random;
mod world;

use std::ops::Range;

use world::{Tally, Violation, World};

use crate::flaw::Flaw;

const SCHEDULES: u64 = 100_000;

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect("a number"))
}

fn run(seeds: Range<u64>, flaw: Option<Flaw>) -> Result<Tally, (u64, Violation)> {
    let mut tally = Tally::default();
    for seed in seeds {
        tally.add(&World::new(seed, flaw, false).run().map_err(|violation| (seed, violation))?);
    }
    Ok(tally)
}

#[test]
fn no_schedule_has_two_primaries_loses_a_quorum_write_or_ends_without_a_primary() {
    if let Some(seed) = variable("PERDURE_SEED") {
        World::new(seed, None, true).run().unwrap();
        return;
    }
    let count = variable("PERDURE_SCHEDULES").unwrap_or(SCHEDULES);
    let threads = std::thread::available_parallelism().map_or(1, usize::from) as u64;
    let mut tally = Tally::default();
    std::thread::scope(|scope| {
        let share = |index: u64| count * index / threads..count * (index + 1) / threads;
        let runs: Vec<_> = (0..threads).map(share).map(|seeds| scope.spawn(move || run(seeds, None))).collect();
        for run in runs {
            match run.join().unwrap() {
                Ok(part) => tally.add(&part),
                Err((seed, violation)) => panic!("{violation:?}; replay it with PERDURE_SEED={seed}"),
            }
        }
    });
    println!("{count} schedules: {tally:?}");
    // Schedules in which nothing happened would prove nothing.
    assert!(tally.failovers > count / 2 && tally.quorum_writes > count * 10, "{tally:?}");
    assert!([tally.switchovers, tally.changes].iter().all(|seen| *seen > count / 20), "{tally:?}");
    assert!([tally.overrides, tally.returns_to_one, tally.drops].iter().all(|seen| *seen > count / 1000), "{tally:?}");
}

#[test]
fn each_broken_rule_is_caught() {
    use Violation::{LostWrite, NoRecovery, OneCopy, TwoPrimaries};
    for (flaw, expected) in [
        (Flaw::OldestPodWins, LostWrite),
        (Flaw::VotesAfterLosingItsVolume, LostWrite),
        (Flaw::VotesAfterLosingWrites, LostWrite),
        (Flaw::DropsAReplicaWithoutTheLease, LostWrite),
        (Flaw::ForcedPrimaryStandsAlone, OneCopy),
        (Flaw::VotesWithoutFencing, LostWrite),
        (Flaw::ChangesMembersAtOnce, LostWrite),
        (Flaw::HandsOverToALaggard, LostWrite),
        (Flaw::OneConfirmationIsEnough, TwoPrimaries),
        (Flaw::ForgetsItsConfirmations, TwoPrimaries),
        (Flaw::PermitOutlastsExpiry, TwoPrimaries),
        (Flaw::NeverRegainsItsVote, NoRecovery),
    ] {
        let caught = (0..SCHEDULES).find(|&seed| World::new(seed, Some(flaw), false).run().err() == Some(expected));
        println!("{flaw:?}: {expected:?} at seed {caught:?}");
        assert!(caught.is_some(), "{flaw:?} went unnoticed");
    }
}

#[test]
fn an_api_outage_alone_stops_no_writes() {
    for seed in 0..200 {
        let pause = World::calm(seed, 2 + seed as usize / 100).longest_pause_under(faults::Fault::ApiDown(30_000));
        assert!(pause < 1_000, "no write for {pause} ms with seed {seed}");
    }
}

#[test]
fn outages_stay_within_their_targets() {
    use faults::Fault::{CrashServer, Isolate, Leave, PauseServer, Reboot, SwitchOver};
    for (seed, instances) in (0..200).flat_map(|seed| [(seed, 2), (seed, 3)]) {
        let pod = World::calm(seed, instances).primary();
        let replica = (pod + 1) % instances;
        // The replies of two instances wait for both.
        let of_two = |limit| if instances == 2 { limit } else { 200 };
        for (fault, limit) in [
            (Reboot(pod, 30_000), 8_000),
            (Isolate(pod, 30_000), 8_000),
            (PauseServer(pod, 30_000), 9_500),
            (CrashServer(pod, 30_000), 2_000),
            (SwitchOver(pod), 1_000),
            (Isolate(replica, 30_000), of_two(4_000)),
            (CrashServer(replica, 30_000), of_two(1_500)),
            (Leave(replica), 200),
        ] {
            let pause = World::calm(seed, instances).longest_pause_under(fault);
            assert!(pause <= limit, "no write for {pause} ms after {fault:?} among {instances} with seed {seed}");
        }
    }
}
