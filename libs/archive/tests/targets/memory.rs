//! An object of 1 TB goes to three clouds at once, in a process that has no room for even one of its parts.

use std::process::Command;
use std::{env, io};

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, stream};
use perdure_archive::Target;
use perdure_archive::codec::{Keys, Usage, encode};
use perdure_archive::target::{Bucket, Limits, Receipt, Upload};
use perdure_harness::Random;

use crate::servers::{Server, azure_settings, gcs_settings, s3_settings};

const TERABYTE: u64 = 1_000_000_000_000;
/// The kernel refuses the process any more heap, stacks and other memory of its own. A part has 106 MiB.
const LIMIT_MIB: usize = 96;
/// Only the start of the object is sent: by default one whole part, and a little of the next.
const MIB_VARIABLE: &str = "PERDURE_TEST_MIB";
/// Tells the limited process where the servers are.
const SERVERS_VARIABLE: &str = "PERDURE_TEST_SERVERS";

#[tokio::test]
async fn a_terabyte_needs_no_more_memory_than_a_small_object() {
    let mebibytes = env::var(MIB_VARIABLE).map_or(110, |text| text.parse().unwrap());
    if let Ok(addresses) = env::var(SERVERS_VARIABLE) {
        return send(&addresses, mebibytes).await;
    }
    let servers = Server::clouds();
    let addresses = servers.each_ref().map(|server| server.address().unwrap().to_string()).join(" ");
    let mut limited = Command::new("sh");
    limited
        .args(["-c", &format!("ulimit -d {} && exec \"$@\"", LIMIT_MIB << 10), "sh"])
        .arg(env::current_exe().unwrap());
    limited.args(["--exact", "--nocapture", "memory::a_terabyte_needs_no_more_memory_than_a_small_object"]);
    // As in the sidecar.
    assert!(limited.env(SERVERS_VARIABLE, addresses).env("MALLOC_ARENA_MAX", "1").status().unwrap().success());
    for server in &servers {
        let stored = server.target("", None, Limits::default()).list("a").await.unwrap();
        assert!(stored.len() == 1 && stored[0].bytes >= mebibytes << 20, "{stored:?}");
    }
}

async fn send(addresses: &str, mebibytes: u64) {
    let addresses: Vec<_> = addresses.split(' ').map(|address| address.parse().expect("an address")).collect();
    let targets = [
        Bucket::s3(s3_settings(format!("http://{}", addresses[0]))),
        Bucket::gcs(gcs_settings(addresses[1])),
        Bucket::azure(azure_settings(addresses[2])),
    ];
    // It repeats too far apart for zstd to notice.
    let noise = Bytes::from(Random::from_env().bytes(2 << 20));
    let put = async |target: Result<Bucket, _>| {
        let pieces =
            (0..mebibytes as usize * 4).map(|index| io::Result::Ok(noise.slice((index % 8) << 18..).slice(..1 << 18)));
        let chunks = encode(stream::iter(pieces).boxed(), None, &Keys::default(), Usage::Base);
        target.expect("the settings are valid").put("a/b", Upload { chunks, size_hint: TERABYTE }).await
    };
    assert_eq!(join_all(targets.map(put)).await, [const { Ok(Receipt::Verified) }; 3]);
    let status = std::fs::read_to_string("/proc/self/status").expect("/proc is mounted");
    status
        .lines()
        .filter(|line| line.starts_with("VmHWM") || line.starts_with("RssFile"))
        .for_each(|line| println!("{line}"));
}
