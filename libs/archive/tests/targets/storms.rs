//! The cases of the conformance suite that put a bad network between a back end and its server.

use std::time::Duration;

use perdure_archive::target::{Limits, Upload};
use perdure_harness::{Random, Storm};

use crate::conformance::Case;
use crate::servers::{PART, content, get, keys, upload};

fn silence(seconds: u64) -> Limits {
    Limits { silence: Duration::from_secs(seconds), ..Limits::default() }
}

pub async fn transfers_come_through_a_storm(Case { server, prefix, target: direct }: Case<'_>) {
    let Some(address) = server.address() else { return };
    let (storm, mut random, content) = (Storm::start(address), Random::from_env(), content(2 * PART + 17));
    let target = &*server.target(&prefix, Some(storm.address()), silence(2));

    storm.brew(&mut random, 100_000..=2_000_000);
    target.put("a/large", upload(&content)).await.expect("the put succeeds");
    assert!(storm.is_over());
    assert!(get(direct, "a/large").await.expect("it is there") == content);

    storm.brew(&mut random, 1_500_000..=1_900_000);
    assert!(get(target, "a/large").await.expect("the download succeeds") == content);
    assert!(storm.is_over());
}

pub async fn small_requests_come_through_a_storm(Case { server, prefix, .. }: Case<'_>) {
    let Some(address) = server.address() else { return };
    let (storm, mut random) = (Storm::start(address), Random::from_env());
    let target = &*server.target(&prefix, Some(storm.address()), silence(2));
    // Far enough apart that one request, with a new login, does not take two.
    storm.brew(&mut random, 15_000..=25_000);
    while !storm.is_over() {
        let content = random.bytes(300);
        target.put("a/b", upload(&content)).await.expect("the put succeeds");
        assert_eq!(keys(target, "a").await, ["a/b"]);
        assert_eq!(get(target, "a/b").await.expect("it is there"), content);
        target.delete("a/b").await.expect("deleting succeeds");
    }
}

pub async fn a_slow_link_is_no_silence(Case { server, prefix, target: direct }: Case<'_>) {
    let Some(address) = server.address() else { return };
    let (storm, content) = (Storm::start(address), content(12 << 20));
    storm.limit(3 << 20);
    let target = &*server.target(&prefix, Some(storm.address()), silence(1));
    // The hint makes it one request, which takes four times the limit.
    target.put("a/slow", Upload { size_hint: 200 << 30, ..upload(&content) }).await.expect("the put succeeds");
    assert!(get(direct, "a/slow").await.expect("it is there") == content);
}
