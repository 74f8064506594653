//! Costs for each key, and the worst stalls, at one size. Comparing sizes shows whether they grow with the data.

use std::thread;
use std::time::{Duration, Instant, SystemTime};

use perdure_harness::{Client, Random, Server};

use crate::data_set::{DataSet, fill_huge_hash, fill_small_strings, name, send};
use crate::figures::timed_start;
use crate::load::{pings_during, poll_until, rewrite, save};
use crate::report::Sample;
use crate::usage::memory_bytes;

/// jemalloc, which the peers use, takes 10 seconds to give memory back.
const TIME_TO_GIVE_BACK: Duration = Duration::from_secs(12);
/// A virtual machine may hand free memory to its host after a moment, and is then slower to supply it. Only a small data
/// set could be done before that, so each timed step waits this long first.
const REST: Duration = Duration::from_secs(4);

pub fn measure(set: &DataSet) -> Vec<Sample> {
    let (mut instance, size) = (set.without_data("no"), set.size());
    let server = &mut instance.server;
    let cost = |what: &str, value: f64| Sample::cost(format!("At {size} keys: {what}"), value);
    // The longer a run, the worse the machine's own worst stall. A server that has nothing to do shows that one.
    let mut bystander = set.without_data("no");
    bystander.server.start();
    let stalls = |what: &str, server: &Server, action: &mut (dyn FnMut() + Send)| {
        let (client, mut waits) = (server.client(), Vec::new());
        let idle = pings_during(bystander.server.client(), || waits = pings_during(client, action));
        let ranks = [
            ("worst PING", &waits, 1),
            ("99th percentile of PING", &waits, 1 + waits.len() / 100),
            ("worst PING of an idle server", &idle, 1),
        ];
        ranks.map(|(which, waits, rank)| {
            let wait = waits.iter().nth_back(rank - 1).copied().unwrap_or_default();
            cost(&format!("{which} {what} (ms)"), wait.as_secs_f64() * 1000.0)
        })
    };
    let per_key = |what: &str, seconds: f64| cost(&format!("{what} (µs a key)"), seconds * 1e6 / size as f64);

    server.start();
    let (mut client, started) = (server.client(), Instant::now());
    let mut fill = || fill_small_strings(&mut client, &mut Random::new(1), size);
    let mut samples = Vec::from(stalls("while the table grows", server, &mut fill));
    let fill_time = started.elapsed();
    thread::sleep(REST);
    let started = Instant::now();
    samples.extend(stalls("during BGSAVE", server, &mut || save(&mut client, || {})));
    samples.push(per_key("BGSAVE", started.elapsed().as_secs_f64()));
    samples.extend(stalls("during a rewrite", server, &mut || rewrite(&mut client)));

    server.stop();
    thread::sleep(REST);
    samples.push(per_key("start from an RDB", timed_start(server, size)));
    let full = memory_bytes(server.process().pid());
    samples.push(cost("resident bytes a key", full / size as f64));
    let mut client = server.client();
    let deadline = set_deadline_of_most(&mut client, size, fill_time);
    let left = deadline.duration_since(SystemTime::now()).expect("the TTLs are set before they end");
    thread::sleep(left.saturating_sub(Duration::from_millis(100)));
    let mut expire = || poll_until(|| client.run("DBSIZE").integer().unsigned_abs() <= size / 10 + size / 1000);
    samples.extend(stalls("while 90% expire at once", server, &mut expire));
    thread::sleep(TIME_TO_GIVE_BACK);
    samples.push(cost("memory left after that (%)", memory_bytes(server.process().pid()) / full * 100.0));

    fill_huge_hash(&mut client, &mut Random::new(1), size);
    // The pause lets the PINGs meet what a server does after it has answered.
    let mut delete = || {
        client.run("DEL huge");
        thread::sleep(Duration::from_secs(1));
    };
    samples.extend(stalls("at DEL of a hash with as many fields", server, &mut delete));
    samples
}

/// Gives nine keys in ten one deadline.
fn set_deadline_of_most(client: &mut Client, size: u64, fill_time: Duration) -> SystemTime {
    let deadline = SystemTime::now() + 2 * fill_time + Duration::from_secs(1);
    let unix_ms = deadline.duration_since(SystemTime::UNIX_EPOCH).expect("the clock is set").as_millis().to_string();
    let expire = |index| vec!["PEXPIREAT".into(), name("key", index), unix_ms.clone().into()];
    send(client, (0..size).filter(|index| index % 10 != 0).map(expire));
    deadline
}
