//! What continuous shipping costs, and how soon it makes a write safe.

use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use perdure_backup_tests::{Cache, age_key, bytes_below, files_below, finish, key_secret};
use perdure_harness::{Random, tool};

use crate::{IDLE_TIME, quantile, usage};

const SHIPPING: &str = "backup: {targets: [{name: local, volume: {path: backups}, continuous: {interval: 1s}, encryption: {secret: key}}]}";
const INTERVAL: Duration = Duration::from_secs(1);
const IDLE_SECONDS: u32 = 60;

fn shipping_cache() -> Cache {
    let cache = Cache::new(SHIPPING).with(&key_secret(&[&age_key()])).started();
    cache.wait_until_archived();
    cache
}

pub fn idle() {
    let mut cache = shipping_cache();
    cache.fill();
    cache.wait_until_archived();
    let (sidecar, archive) = (cache.child("perdure-sidecar"), cache.path("backups"));
    let (objects, bytes) = (files_below(&archive, "").len(), bytes_below(&archive));
    sleep(IDLE_TIME);
    let sample = |_| {
        sleep(Duration::from_millis(100));
        usage::mib(sidecar, "RssAnon")
    };
    let resident: Vec<_> = (0..10 * IDLE_SECONDS).map(sample).collect();
    let (objects, bytes) =
        (files_below(&archive, "").len().saturating_sub(objects), bytes_below(&archive).saturating_sub(bytes));
    let (usual, most, all) = (quantile(&resident, 0.5), quantile(&resident, 1.0), usage::mib(sidecar, "VmRSS"));
    println!("Idle for {IDLE_SECONDS} s after {IDLE_TIME:?} of rest, with an encrypted continuous target");
    println!("  sidecar's anonymous memory  {usual:6.1} MiB, {most:.1} at most ({all:.1} with the program's files)");
    println!("  the archive grew by         {objects:6} objects and {bytes} bytes since the last write");
}

/// Two caches take short turns, each first in every other round, so that a drift of the machine's speed hits both.
pub fn cost(run_time: Duration, pairs: usize, pipelines: &[u64]) {
    let (plain, mut shipping) = (Cache::new("").started(), shipping_cache());
    let sidecar = shipping.child("perdure-sidecar");
    println!("Shipping: SET of 100 bytes from 50 clients, everysec, median of {pairs} pairs of rounds");
    for &pipeline in pipelines {
        let requests = requests_for(run_time, &plain, pipeline);
        // What a round writes last is shipped after it. As much must be left to ship when it begins.
        let run_up = (requests as f64 * INTERVAL.div_duration_f64(run_time)) as u64 + 50 * pipeline;
        let round = |cache: &Cache| {
            sets_per_second(cache, pipeline, run_up);
            let rate = sets_per_second(cache, pipeline, requests);
            shipping.wait_until_archived();
            cache.client().wait_for_background_jobs();
            rate
        };
        let (mut rates, mut costs, mut busy) = (Vec::new(), Vec::new(), Vec::new());
        for index in 0..pairs {
            let early = (index % 2 == 0).then(|| round(&plain));
            let used = usage::cpu_time(sidecar);
            let with = round(&shipping);
            busy.push((usage::cpu_time(sidecar) - used).as_secs_f64() * with / (run_up + requests) as f64);
            let without = early.unwrap_or_else(|| round(&plain));
            rates.push(without);
            costs.push(100.0 * (1.0 - with / without));
        }
        costs.sort_by(f64::total_cmp);
        let [rate, cost, busy] = [&rates, &costs, &busy].map(|samples| quantile(samples, 0.5));
        let [least, most] = around_median(pairs).map(|rank| costs[rank]);
        println!(
            "  pipeline {pipeline:2}: {rate:8.0}/s without; it costs {cost:.1}% ({least:.1} to {most:.1} with 95% \
             confidence); the sidecar used {:.0}% of a core",
            100.0 * busy
        );
    }
}

/// Of so many samples in order, these two enclose the true median at least 95 times in 100.
fn around_median(samples: usize) -> [usize; 2] {
    let mut chance = 0.5_f64.powi(samples as i32);
    let (mut low, mut missed) = (0, chance);
    loop {
        chance *= (samples - low) as f64 / (low + 1) as f64;
        missed += chance;
        if missed > 0.025 {
            return [low, samples - 1 - low];
        }
        low += 1;
    }
}

/// About how many requests this machine serves in that time.
fn requests_for(time: Duration, cache: &Cache, pipeline: u64) -> u64 {
    let mut requests = 50 * pipeline;
    loop {
        let began = Instant::now();
        sets_per_second(cache, pipeline, requests);
        if began.elapsed() > time / 3 {
            return ((requests as f64 * time.div_duration_f64(began.elapsed())) as u64).max(50 * pipeline);
        }
        requests *= 2;
    }
}

fn sets_per_second(cache: &Cache, pipeline: u64, requests: u64) -> f64 {
    let words = format!("-p {} -t set -d 100 -r 100000 -c 50 -P {pipeline} -n {requests} --csv", cache.port());
    let output = finish(Command::new(tool("redis-benchmark")).args(words.split(' ')), true);
    let rate = output.lines().find_map(|line| line.strip_prefix("\"SET\",\"")?.split('"').next()?.parse().ok());
    rate.unwrap_or_else(|| panic!("redis-benchmark printed no rate:\n{output}"))
}

/// The last write is then restored for real, after a kill that leaves no chance to ship more.
pub fn lag(writes: u64) {
    let mut cache = shipping_cache();
    let (mut client, mut random) = (cache.client(), Random::new(1));
    let mut lags = Vec::new();
    for write in 1..=writes {
        sleep(Duration::from_millis(random.below(1000) as u64));
        client.run(&format!("SET last {write}"));
        let (acknowledged, began) = (Timestamp::now(), Instant::now());
        while cache.archived_until() < Some(acknowledged) {
            assert!(began.elapsed() < Duration::from_secs(60), "the write is not shipped");
            sleep(Duration::from_millis(5));
        }
        lags.push(began.elapsed());
    }
    cache.kill();
    assert_eq!(cache.restored("").client().run("GET last").text(), writes.to_string());
    println!("Time until a write is restorable, at an interval of 1 s, over {writes} writes");
    println!("  median {:.2?}, longest {:.2?}", quantile(&lags, 0.5), quantile(&lags, 1.0));
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_ranks_around_a_median_are_those_of_the_sign_test() {
        assert_eq!([6, 31, 100].map(super::around_median), [[0, 5], [9, 21], [39, 60]]);
    }
}
