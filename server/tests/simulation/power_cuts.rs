//! Random runs until enough power cuts have been tried. `PERDURE_CUTS` says how many, and `PERDURE_SEED` where to begin.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::{env, panic, thread};

use crate::RETAINED_MEMORY;
use crate::life::{self, Activity::*, Plan, Tally};

const DEFAULT_CUTS: u64 = 20_000;

fn variable(name: &str) -> Option<u64> {
    env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} must be an unsigned number")))
}

fn cuts(tally: &Tally) -> u64 {
    tally.cuts.values().sum()
}

fn attempt(plan: Plan) -> Result<Tally, String> {
    let run = || {
        let mut tally = Tally::default();
        life::run(plan, &mut tally).map(|()| tally)
    };
    panic::catch_unwind(run).unwrap_or_else(|_| Err("a panic".into()))
}

#[test]
fn power_cuts() {
    let _shared = RETAINED_MEMORY.read();
    let (wanted, given) = (variable("PERDURE_CUTS").unwrap_or(DEFAULT_CUTS), variable("PERDURE_SEED"));
    let first = given.unwrap_or_else(|| RandomState::new().hash_one(0));
    let (next, has_failed) = (AtomicU64::new(first), AtomicBool::new(false));
    let (total, failures) = (Mutex::new(Tally::default()), Mutex::new(BTreeMap::new()));
    let work = || {
        while !has_failed.load(Relaxed) && cuts(&total.lock().unwrap()) < wanted {
            let seed = next.fetch_add(1, Relaxed);
            match attempt(Plan { seed, ..Plan::default() }) {
                Ok(tally) => add(&mut total.lock().unwrap(), tally),
                Err(violation) => {
                    has_failed.store(true, Relaxed);
                    failures.lock().unwrap().insert(seed, violation);
                }
            }
        }
    };
    thread::scope(|scope| (0..thread::available_parallelism().unwrap().get()).for_each(|_| drop(scope.spawn(work))));
    if let Some((seed, violation)) = failures.into_inner().unwrap().pop_first() {
        let again = attempt(Plan { seed, is_traced: true, ..Plan::default() }).err();
        assert_eq!(again.as_ref(), Some(&violation), "seed {seed} does not replay its failure");
        panic!("{violation}\nreplay with PERDURE_SEED={seed}");
    }
    report(&total.into_inner().unwrap(), first, next.into_inner().wrapping_sub(first));
}

fn add(total: &mut Tally, tally: Tally) {
    tally.cuts.into_iter().for_each(|(kind, count)| *total.cuts.entry(kind).or_default() += count);
    total.kills += tally.kills;
    total.failed_calls += tally.failed_calls;
}

fn report(total: &Tally, first: u64, runs: u64) {
    let (kills, failed_calls) = (total.kills, total.failed_calls);
    println!(
        "{} power cuts, {kills} kills and {failed_calls} failed calls in {runs} runs from seed {first}",
        cuts(total)
    );
    for activity in [Append, Save, Rewrite, Switch, Upgrade, Recovery] {
        let own = total.cuts.iter().filter(|((of, _), _)| *of == activity);
        let by_call: Vec<_> = own.clone().map(|((_, call), count)| format!("{call:?} {count}")).collect();
        let count: u64 = own.map(|(_, count)| count).sum();
        println!("{:>9} {count:>7}: {}", format!("{activity:?}"), by_call.join(", "));
        assert!(count > 0 || cuts(total) < DEFAULT_CUTS, "no power cut came during {activity:?}");
    }
}
