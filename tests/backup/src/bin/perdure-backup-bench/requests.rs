//! How many requests shipping makes of a bucket.

use std::collections::BTreeMap;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use perdure_backup_tests::Cache;
use perdure_harness::{Front, Message, Minio};

/// Long enough for the first merges, and for an idle cache's markers to slow down.
const SETTLING: Duration = Duration::from_secs(150);
const MINUTES: u32 = 3;

pub fn run() {
    let minio = Minio::start();
    minio.create_bucket("backups");
    let cases =
        [("busy", true, false), ("idle", false, false), ("busy-locked", true, true), ("idle-locked", false, true)];
    println!("Requests a minute of MinIO, at an interval of 1 s. A locked bucket refuses every deletion");
    thread::scope(|scope| {
        let minio = &minio;
        let runs =
            cases.map(|(name, is_busy, is_locked)| (name, scope.spawn(move || count(minio, name, is_busy, is_locked))));
        for (name, run) in runs {
            let counts = run.join().expect("the cache runs");
            let each =
                counts.iter().map(|(kind, count)| format!("{:5.1} {kind}", f64::from(*count) / f64::from(MINUTES)));
            println!("  {name:12} {}", each.collect::<Vec<_>>().join("  "));
        }
    });
}

fn count(minio: &Minio, name: &str, is_busy: bool, is_locked: bool) -> BTreeMap<&'static str, u32> {
    let address = minio.address();
    let front = Front::start(move |request| match is_locked && request.is_deletion() {
        true => Message::error(403, "AccessDenied", "Access Denied"),
        false => request.send(address),
    });
    let place = format!("s3: {{bucket: backups, endpoint: 'http://{}', credentialsSecret: s3}}", front.address());
    let cache = Cache::new(&format!("backup: {{targets: [{{name: a, {place}, continuous: {{interval: 1s}}}}]}}"));
    let cache = cache.named(name).started();
    cache.fill();
    let mut client = cache.client();
    let mut spend = |time: Duration| {
        let began = Instant::now();
        while began.elapsed() < time {
            if is_busy {
                client.run("INCR writes");
            }
            sleep(Duration::from_millis(100));
        }
        front.take_requests()
    };
    spend(SETTLING);
    let mut counts = BTreeMap::from(["PUT", "GET", "LIST", "DELETE"].map(|kind| (kind, 0)));
    for request in spend(Duration::from_secs(60) * MINUTES) {
        let kind = match request.method() {
            _ if request.is_listing() => "LIST",
            _ if request.is_deletion() => "DELETE",
            "GET" | "HEAD" => "GET",
            _ => "PUT",
        };
        *counts.entry(kind).or_default() += 1;
    }
    counts
}
