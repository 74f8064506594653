//! What happens on a cache's own volume: a change of mode, a long load, damage, and no room.

use std::time::{Duration, Instant};

use perdure_e2e_tests::{Cluster, Namespace};
use perdure_harness::{Client, Reply, wait_until, wait_within};
use serde_json::Value;

const DATA: &str = "/proc/$server/root/var/lib/perdure/data";

fn write_keys(client: &mut Client, count: i64) {
    client.pipeline((0..count).map(|key| ["SET".to_owned(), key.to_string(), "value".to_owned()]));
}

#[test]
fn the_data_survives_kills_during_and_after_the_change_from_snapshots_to_the_log() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "switching");
    let cache = namespace.apply_cache("carts", "{persistence: {aof: {enabled: false}}}");
    cache.wait_for("Ready");
    let mut client = cache.client();
    write_keys(&mut client, 5000);
    client.run("SAVE");
    // This makes the first rewrite last until the server is killed, and is forgotten with it.
    client.set_config("rdb-key-save-delay", "100000");

    namespace.apply_cache("carts", "{persistence: {rdb: {savePoints: []}}}").wait_for_reason("Durable", "Switching");
    cache.kill_server();
    cache.wait_for_reason("Durable", "Persisting");
    wait_until("the log is whole", || cache.client().info_field("aof_rewrite_in_progress") == "0");
    assert_eq!(cache.client().run("DBSIZE"), Reply::Integer(5000));
    cache.client().run("SET logged yes");
    cache.kill_server();
    assert_eq!(cache.client().run("DBSIZE"), Reply::Integer(5001));
}

#[test]
fn a_load_that_outlasts_every_probe_is_left_to_finish() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "loading");
    let cache = namespace.apply_cache("carts", "{config: {key-load-delay: 100000}}");
    cache.wait_for("Ready");
    write_keys(&mut cache.client(), 5000);
    cache.kill_server();
    cache.wait_for_reason("Ready", "Loading");

    let (incarnation, started) = (cache.incarnation(), Instant::now());
    let pod = cache.pod();
    let patience =
        |probe: &Value| probe["periodSeconds"].as_u64().unwrap() * probe["failureThreshold"].as_u64().unwrap();
    assert!(pod["spec"]["containers"][0]["livenessProbe"].is_null());
    let longest = Duration::from_secs(patience(&pod["spec"]["initContainers"][0]["livenessProbe"]) + 10);
    wait_within(longest * 2, "the load has outlasted the probes", || (started.elapsed() > longest).then_some(()));
    cache.wait_for_reason("Ready", "Loading");
    assert_eq!(cache.pod()["status"]["containerStatuses"][0]["ready"], false);

    assert_eq!(cache.ask_pod("carts-0", "CONFIG SET key-load-delay 0"), Reply::ok());
    cache.wait_for("Ready");
    assert_eq!((cache.client().run("DBSIZE"), cache.incarnation()), (Reply::Integer(5000), incarnation));
}

#[test]
fn a_lone_instance_with_a_damaged_log_says_what_to_do() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "damage");
    let cache = namespace.apply_cache("carts", "{persistence: {aof: {appendfsync: always}}}");
    cache.wait_for("Ready");
    let mut client = cache.client();
    for line in ["SET first intact", "SET second yes", "SET third yes"] {
        client.run(line);
    }
    cache.beside_server_of(
        "carts-0",
        &format!("sed -i s/intact/broken/ {DATA}/appendonlydir/*.incr.aof; kill -KILL $server"),
    );

    let message = cache.wait_for_reason("Stalled", "DataCorrupt");
    assert!(message.contains(".incr.aof") && message.contains("perdure check"), "{message}");
    let report = namespace.try_kubectl("exec carts-0 -c sidecar -- perdure check /var/lib/perdure/data", "");
    assert!(report.unwrap_err().contains(".incr.aof"));

    let screen = namespace.perdure("status");
    assert!(screen.contains("not Ready (DataCorrupt)") && screen.contains("no primary is serving"), "{screen}");
    assert!(namespace.try_perdure("check carts").unwrap_err().contains(".incr.aof"));
    let plan = namespace.try_perdure("check carts --fix --dry-run");
    assert!(plan.as_ref().unwrap_or_else(|text| text).contains("iscard"), "{plan:?}");
    // A server that is trying to start holds the files for a moment.
    wait_until("the files are repaired", || namespace.try_perdure("check carts --reseal").is_ok());
    cache.wait_for("Ready");
    assert_eq!(namespace.perdure("console -- MGET first third"), "broken\nyes");
}

#[test]
fn a_full_volume_is_reported_and_mended_by_raising_its_size() {
    let Some(cluster) = Cluster::get() else { return };
    cluster.script(&["volumes", "1", "32M"]);
    let namespace = Namespace::new(cluster, "full");
    let cache = namespace.apply_cache("carts", "{storage: {size: 32Mi, storageClassName: local}}");
    cache.wait_for("Ready");
    let (incarnation, mut client) = (cache.incarnation(), cache.client());
    client.run("SET kept yes");
    let filled = cache.beside_server_of("carts-0", &format!("cat /dev/zero 2>&1 >{DATA}/../ballast || true"));
    assert!(filled.contains("No space left"), "{filled}");
    // The write that does not fit is answered only once there is room.
    let mut client = cache.client();
    client.send(&perdure_harness::encode(&["SET", "large", &"x".repeat(1 << 20)]));

    assert!(cache.wait_for_reason("VolumesReady", "VolumeFull").contains("raise spec.storage.size"));
    cache.wait_for_event("VolumeFull");
    cache.wait_for_reason("Durable", "PersistenceFailing");
    assert!(cache.fetch_from_sidecar("/metrics").unwrap().contains("\nperdure_volume_full 1"));
    assert!(cache.client().ask("SET refused yes").is_error_starting("MISCONF"));
    assert_eq!(cache.client().run("GET kept"), Reply::bulk("yes"));

    namespace
        .apply_cache("carts", "{storage: {size: 128Mi, storageClassName: local}}")
        .wait_for_reason("VolumesReady", "Resizing");
    let claim = namespace.get("pvc/data-carts-0");
    assert_eq!(claim["spec"]["resources"]["requests"]["storage"], "128Mi");
    // We play the storage driver. Growing a mounted filesystem takes a capability that test machines may lack, so the
    // new room is that of the ballast.
    cache.beside_server_of("carts-0", &format!("rm {DATA}/../ballast"));
    let (volume, capacity) = (claim["spec"]["volumeName"].as_str().unwrap(), r#"{"capacity":{"storage":"128Mi"}}"#);
    cluster.kubectl(&format!(r#"patch pv/{volume} -p {{"spec":{capacity}}}"#));
    namespace.kubectl(&format!(r#"patch pvc/data-carts-0 --subresource=status -p {{"status":{capacity}}}"#));
    cache.wait_for_reason("VolumesReady", "HasRoom");
    cache.wait_for_reason("Durable", "Persisting");
    cache.client().run("SET accepted yes");
    let template =
        "get statefulsets -o jsonpath={.items[*].spec.volumeClaimTemplates[0].spec.resources.requests.storage}";
    wait_until("new claims would have the new size", || namespace.kubectl(template) == "128Mi");
    assert_eq!(cache.incarnation(), incarnation);
}
