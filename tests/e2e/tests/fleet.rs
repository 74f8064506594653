//! `make bench-operator`: idle sidecars' memory, and the operator's memory and API requests with 500 caches.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

use perdure_e2e_tests::{Cache, Cluster, Namespace, Requests};
use perdure_harness::wait_within;
use perdure_platform_tests::text;
use serde_json::Value;

const CACHES: usize = 500;
/// Its pod fits no node. A `continuous` target would never be at rest then: its lag is reported each time it doubles.
const SPEC: &str = "{pod: {nodeSelector: {pool: none}}, storage: {storageClassName: none}, backup: {targets: [
  {name: offsite, schedule: '@hourly', s3: {bucket: backups, credentialsSecret: s3,
   endpoint: 'http://127.0.0.1:9'}}]}}";
const LIMIT: Duration = Duration::from_secs(1200);
const WINDOW: Duration = Duration::from_secs(60);

#[test]
fn idle_sidecars_of_a_quorum_ship_to_s3() {
    let Some(cluster) = Cluster::get() else { return };
    let (s3, namespace) = (cluster.start_s3(), Namespace::new(cluster, "idle"));
    let bucket = namespace.s3_target(&s3);
    let targets = format!("[{{name: far, s3: {bucket}, continuous: {{interval: 1s}}}}]");
    let spec = format!("{{instances: 3, replication: {{acknowledge: quorum}}, backup: {{targets: {targets}}}}}");
    let cache = namespace.apply_cache("carts", &spec);
    ["Ready", "Replicated", "BackupsCurrent"].into_iter().for_each(|condition| cache.wait_for(condition));
    cache.client().run("SET key value");
    thread::sleep(WINDOW / 4);

    let pods = ["carts-0", "carts-1", "carts-2"];
    let sidecars = pods.map(|pod| process_of(&cache.pod_named(pod)["status"]["initContainerStatuses"][0]));
    let mut most = [0.0_f64; 3];
    for _ in 0..10 * WINDOW.as_secs() {
        most = std::array::from_fn(|index| most[index].max(mebibytes(&sidecars[index], "RssAnon:")));
        thread::sleep(Duration::from_millis(100));
    }
    let all = sidecars.each_ref().map(|sidecar| mebibytes(sidecar, "VmRSS:"));
    println!("In {WINDOW:?} at rest, the sidecars of {pods:?} had at most {most:.1?} MiB of anonymous memory.");
    println!("With the program's files: {all:.1?} MiB. The primary was {}.", cache.primary());
    assert_eq!(cache.client().run("GET key").text(), "value");
    namespace.destroy();
}

#[test]
fn the_operator_holds_a_fleet() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "fleet");
    let manifests: Vec<_> = (0..CACHES).map(|index| Cache::manifest(&format!("cache-{index}"), SPEC)).collect();
    namespace.apply(&manifests.join("---\n"));
    wait_within(LIMIT, "every cache has its pod, and the writes that this causes have ended", || {
        let writes = Requests::so_far(cluster).writes();
        thread::sleep(WINDOW / 4);
        let pods = namespace.kubectl("get pods -o name").lines().count();
        let writes = Requests::so_far(cluster).writes() - writes;
        println!("{pods} pods, and {writes} more writes");
        (pods == CACHES && writes == 0).then_some(())
    });

    let before = Requests::so_far(cluster);
    thread::sleep(WINDOW);
    let after = Requests::so_far(cluster);
    let [reads_before, reads] = [&before, &after].map(|requests| requests.count(&["leases"], &["GET"]));
    println!("With {CACHES} caches, the operator's resident memory is {}.", operator_memory(cluster));
    println!("In {WINDOW:?} at rest: {} reads of Leases.", reads - reads_before);
    assert!(reads - reads_before >= CACHES as u64, "the operator did not pass over every cache");
    assert_eq!(after.writes(), before.writes(), "writes were made while nothing changed");
}

fn operator_memory(cluster: &Cluster) -> String {
    let line = format!("-n {} get pods -l app.kubernetes.io/component=operator", Cluster::OPERATOR_NAMESPACE);
    let pods = cluster.json(&line);
    let processes = pods["items"].as_array().expect("a list").iter();
    let processes = processes.map(|pod| process_of(&pod["status"]["containerStatuses"][0]));
    // The others only stand by.
    let operator = processes.max_by_key(|process| mebibytes(process, "VmHWM:") as u64).expect("an operator runs");
    format!("{:.1} MiB, and was {:.1} MiB at most", mebibytes(&operator, "VmRSS:"), mebibytes(&operator, "VmHWM:"))
}

/// The directory in /proc of a container's first process, given its status.
fn process_of(container: &Value) -> PathBuf {
    assert_eq!(container["restartCount"], 0);
    let (_, id) = text(&container["containerID"]).split_once("://").expect("a runtime and an id");
    let mut processes = fs::read_dir("/proc").expect("/proc is there").flatten().map(|entry| entry.path());
    let process = processes.find(|path| fs::read_to_string(path.join("cgroup")).is_ok_and(|name| name.contains(id)));
    process.expect("the container runs")
}

fn mebibytes(process: &Path, field: &str) -> f64 {
    let status = fs::read_to_string(process.join("status")).expect("the process runs");
    let kibibytes = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix(" kB"));
    kibibytes.and_then(|number| number.trim().parse::<f64>().ok()).expect("a size") / 1024.0
}
