//! The main job: apply a cache, write, lose everything, and get the data back.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::thread;

use perdure_e2e_tests::{Cache, Cluster, Namespace, s3_secret};
use perdure_harness::{Client, Content, Reply, S3, wait_until};

const FIRST: &str = "{rdb: {savePoints: [{seconds: 900, changes: 1}]}, aof: {appendfsync: always}}";
const EDITED: &str =
    "{rdb: {savePoints: [{seconds: 600, changes: 2}, {seconds: 60, changes: 5000}]}, aof: {appendfsync: no}}";

#[test]
fn the_data_outlives_its_process_its_pod_and_its_namespace() {
    let Some(cluster) = Cluster::get() else { return };
    let s3 = cluster.start_s3();
    s3.create_bucket("backups");

    let shop = Namespace::new(cluster, "shop");
    let cache = deploy(&shop, &s3, FIRST, "");
    cache.wait_for("Durable");
    cache.wait_for_event("Serving");
    assert_eq!(cache.status()["primary"], "carts-0");
    assert!(cache.ask_as_stranger(&["GET", "a"]).is_error_starting("NOAUTH"));
    assert!(cache.fetch_from_sidecar("/v1/status").unwrap_err().contains("401"));
    let mut client = cache.client();
    assert_eq!([client.config("appendfsync"), client.config("save")], ["always", "900 1"]);
    assert_eq!(client.config("maxmemory"), (192 << 20).to_string());
    write_every_type(&mut client);
    assert_eq!(cache.client_of("carts-ro").run("GET greeting"), Reply::bulk("hello"));

    assert_no_write_is_lost(&cache, "killed", || cache.kill_server());
    assert_no_write_is_lost(&cache, "deleted", || cache.delete_pod());

    let incarnation = cache.incarnation();
    let mut client = cache.client();
    deploy(&shop, &s3, EDITED, "");
    assert_eq!([client.config("appendfsync"), client.config("save")], ["no", "600 2 60 5000"]);
    assert_eq!(cache.incarnation(), incarnation);
    assert!(shop.kubectl("get persistentcaches").contains("RDB+AOF (no)"));

    // Nothing has asked for a backup yet, so this one is the schedule's.
    cache.wait_for("BackupsCurrent");
    let mut client = cache.client();
    client.run("SET written after-the-scheduled-backup");
    let content = Content::of(&mut client);
    let backup = shop.request_backup("last", "{cache: carts, target: offsite}");
    shop.wait(&backup, "condition=Complete");
    assert!(shop.get(&backup)["status"]["targets"][0]["bytes"].as_i64() > Some(0));

    shop.destroy();
    let shop = Namespace::new(cluster, "shop");
    let cache = deploy(&shop, &s3, EDITED, "bootstrap: {restore: {target: offsite}}");
    assert!(cache.wait_for_reason("Ready", "Serving").contains("restored from the backup"));
    let mut client = cache.client();
    Content::of(&mut client).assert_same_as(&content, "after the restore");

    // The volume now holds data, so a new pod must not restore over it.
    client.run("SET written after-the-restore");
    cache.delete_pod();
    assert_eq!(cache.client().run("GET written"), Reply::bulk("after-the-restore"));
    cache.wait_for("Ready");
}

/// Returns once it is Ready.
fn deploy<'a>(namespace: &'a Namespace, s3: &S3, persistence: &str, bootstrap: &str) -> Cache<'a> {
    namespace.apply(&s3_secret());
    let endpoint = s3.endpoint();
    let spec = format!(
        "
  resources: {{limits: {{memory: 256Mi}}}}
  persistence: {persistence}
  backup:
    targets:
      - name: offsite
        schedule: '* * * * *'
        s3: {{bucket: backups, prefix: prod, endpoint: '{endpoint}', credentialsSecret: s3}}
  {bootstrap}"
    );
    let cache = namespace.apply_cache("carts", &spec);
    cache.wait_for("Ready");
    cache
}

fn write_every_type(client: &mut Client) {
    client.call(&[&b"SET"[..], b"binary", b"\0\r\n#\xff"]);
    for line in [
        "SET greeting hello",
        "SET fleeting value EX 86400",
        "RPUSH list a b 3",
        "HSET hash field value count 7",
        "SADD set x y 1",
        "ZADD board 1.5 low 99 high",
        "SELECT 9",
        "SET elsewhere 9",
        "SELECT 0",
    ] {
        client.run(line);
    }
}

/// A client counts up while `accident` strikes. Afterwards the count must be the last one acknowledged, or one more.
fn assert_no_write_is_lost(cache: &Cache<'_>, key: &'static str, accident: impl FnOnce()) {
    let acknowledged = Arc::new(AtomicI64::new(0));
    let (mut client, count) = (cache.client(), acknowledged.clone());
    let writer = thread::spawn(move || {
        while let Ok(Reply::Integer(value)) = client.try_call(&["INCR", key]) {
            count.store(value, SeqCst);
        }
    });
    wait_until("writes are acknowledged", || acknowledged.load(SeqCst) >= 100);
    assert!(!writer.is_finished(), "the writer stopped before the accident");
    accident();
    writer.join().expect("the writer ends with its connection");
    let (kept, acknowledged) = (cache.client().call(&["INCRBY", key, "0"]).integer(), acknowledged.load(SeqCst));
    assert!((acknowledged..=acknowledged + 1).contains(&kept), "{key}: {acknowledged} acknowledged, {kept} kept");
}
