//! Costs for each key, and the worst stalls, at one size. Comparing sizes shows whether they grow with the data.

use std::thread;
use std::time::{Duration, Instant, SystemTime};

use perdure_harness::{Random, Server};

use crate::data_set::{DataSet, fill_huge_hash, fill_small_strings, name, send};
use crate::figures::timed_start;
use crate::load::{pings_during, poll_until, rewrite, save};
use crate::report::Sample;
use crate::usage::memory_bytes;

/// jemalloc, which the peers use, takes 10 seconds to give memory back.
const TIME_TO_GIVE_BACK: Duration = Duration::from_secs(12);

pub fn measure(set: &DataSet) -> Vec<Sample> {
    let (mut instance, size) = (set.without_data("no"), set.size());
    let server = &mut instance.server;
    let cost = |what: &str, value: f64| Sample::cost(format!("At {size} keys: {what}"), value);
    // The longer a run, the worse the machine's own worst stall. A percentile does not grow with the run's length.
    let stalls = |what: &str, waits: Vec<Duration>| {
        [("worst PING", 1), ("99th percentile of PING", 1 + waits.len() / 100)].map(|(which, rank)| {
            let wait = waits.iter().nth_back(rank - 1).copied().unwrap_or_default();
            cost(&format!("{which} {what} (ms)"), wait.as_secs_f64() * 1000.0)
        })
    };
    let per_key = |what: &str, seconds: f64| cost(&format!("{what} (µs a key)"), seconds * 1e6 / size as f64);

    server.start();
    let (mut client, started) = (server.client(), Instant::now());
    let filling = pings_during(server.client(), || fill_small_strings(&mut client, &mut Random::new(1), size));
    let (fill_time, started) = (started.elapsed(), Instant::now());
    let saving = pings_during(server.client(), || save(&mut client, || {}));
    let mut samples = vec![per_key("BGSAVE", started.elapsed().as_secs_f64())];
    samples.extend(stalls("while the table grows", filling));
    samples.extend(stalls("during BGSAVE", saving));
    samples.extend(stalls("during a rewrite", pings_during(server.client(), || rewrite(&mut client))));

    server.stop();
    samples.push(per_key("start from an RDB", timed_start(server, size)));
    let full = memory_bytes(server.process().pid());
    samples.push(cost("resident bytes a key", full / size as f64));
    samples.extend(stalls("while 90% expire at once", expire_most(server, size, fill_time)));
    thread::sleep(TIME_TO_GIVE_BACK);
    samples.push(cost("memory left after that (%)", memory_bytes(server.process().pid()) / full * 100.0));

    let mut client = server.client();
    fill_huge_hash(&mut client, &mut Random::new(1), size);
    // The pause lets the PINGs meet what a server does after it has answered.
    let delete = || {
        client.run("DEL huge");
        thread::sleep(Duration::from_secs(1));
    };
    samples.extend(stalls("at DEL of a hash with as many fields", pings_during(server.client(), delete)));
    samples
}

/// Gives nine keys in ten one deadline, and returns the PINGs until nearly all of those are gone.
fn expire_most(server: &Server, size: u64, fill_time: Duration) -> Vec<Duration> {
    let deadline = SystemTime::now() + 2 * fill_time + Duration::from_secs(1);
    let unix_ms = deadline.duration_since(SystemTime::UNIX_EPOCH).expect("the clock is set").as_millis().to_string();
    let mut client = server.client();
    let expire = |index| vec!["PEXPIREAT".into(), name("key", index), unix_ms.clone().into()];
    send(&mut client, (0..size).filter(|index| index % 10 != 0).map(expire));
    let left = deadline.duration_since(SystemTime::now()).expect("the TTLs are set before they end");
    thread::sleep(left.saturating_sub(Duration::from_millis(100)));
    let is_done = move || client.run("DBSIZE").integer().unsigned_abs() <= size / 10 + size / 1000;
    pings_during(server.client(), || poll_until(is_done))
}
