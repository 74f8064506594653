//! Pods whose data must come from elsewhere: after a lost volume, after corruption, and from a live Redis.

use std::net::SocketAddr;
use std::process::{Command, Stdio};

use perdure_e2e_tests::Namespace;
use perdure_harness::{Reply, free_port, make_authority, make_certificate, tool};

use crate::group::{ASYNCHRONOUS, Door, Group, NAME, PODS, Undo, eventually, fill, holds, namespace, others};

const VOLUME: &str = "/proc/$server/root/var/lib/perdure";

#[track_caller]
fn assert_all_hold(group: &Group, prefix: &str) {
    for pod in PODS {
        assert!(holds(&mut group.door_of(pod, 6379).client(), prefix), "{pod} lacks the keys {prefix}:*");
    }
}

#[test]
fn a_primary_that_comes_back_empty_and_a_replica_with_corrupt_files_get_the_data_from_the_others() {
    let Some(namespace) = namespace("volumes") else { return };
    let group = Group::start(&namespace, ASYNCHRONOUS);
    let first = group.settle();
    fill(&mut group.service.client(), "kept", 2);

    // The server restarts in place, sooner than anyone would have given up on it.
    group.cache.beside_server_of(first, &format!("cd {VOLUME}/data && rm -r ./* && kill -KILL $server"));
    let second = group.successor_of(first);
    assert_eq!(group.settle(), second);
    assert_all_hold(&group, "kept");

    let claim = group.cache.pod_named(second)["spec"]["volumes"]
        .as_array()
        .unwrap()
        .iter()
        .find_map(|volume| volume["persistentVolumeClaim"]["claimName"].as_str().map(|name| format!("pvc/{name}")));
    let claim = claim.unwrap();
    let old_volume = namespace.get(&claim)["spec"]["volumeName"].take();
    namespace.kubectl(&format!("delete {claim} pod/{second}"));
    let third = group.settle();
    assert_ne!(third, second);
    assert_ne!(namespace.get(&claim)["spec"]["volumeName"], old_volume);
    assert_all_hold(&group, "kept");

    let replica = others(third)[0];
    group.door_of(replica, 6379).client().rewrite_log();
    let damage = "printf damage | dd of=$(ls appendonlydir/*.base.rdb) bs=1 seek=200 conv=notrunc";
    group.cache.beside_server_of(replica, &format!("cd {VOLUME}/data && {damage} && kill -KILL $server"));
    fill(&mut group.service.client(), "later", 1);
    eventually("the replica has set its files aside", || {
        namespace.kubectl(&format!("logs {replica} -c sidecar")).contains("moved the corrupt files").then_some(())
    });
    assert_eq!(group.settle(), third);
    assert_all_hold(&group, "kept");
    assert_all_hold(&group, "later");
}

#[test]
fn an_import_follows_a_live_valkey_until_the_cut_over() {
    let Some(namespace) = namespace("import") else { return };
    namespace.kubectl("create secret generic source --from-literal=password=of-the-source");
    let port = free_port();
    import(&namespace, Command::new(tool("valkey-server")), port, &format!("port: {port}"));
}

#[test]
fn an_import_follows_a_redis_over_tls_as_a_user_with_few_rights() {
    let Some(namespace) = namespace("import-tls") else { return };
    let (dir, port, tls_port) = (tempfile::tempdir().unwrap(), free_port(), free_port());
    make_authority(dir.path(), "ca");
    make_certificate(dir.path(), "tls", "ca", &format!("IP:{}", host()));
    let authority = dir.path().join("ca.crt");
    namespace.kubectl(&format!("create secret generic authority --from-file={}", authority.display()));
    namespace.kubectl("create secret generic source --from-literal=password=of-the-importer");
    let mut redis = Command::new(tool("redis-server"));
    redis.args(["--tls-port", &tls_port.to_string(), "--tls-auth-clients", "no"]);
    redis.arg("--tls-cert-file").arg(dir.path().join("tls.crt")).arg("--tls-key-file").arg(dir.path().join("tls.key"));
    redis.args("--user importer on >of-the-importer +psync +replconf +ping +info".split(' '));
    import(&namespace, redis, port, &format!("port: {tls_port}, caSecret: authority, username: importer"));
}

fn host() -> String {
    std::env::var("PERDURE_E2E_HOST_IP").expect("the cluster has a host")
}

/// The test writes to the source through `port`. `fields` say how the cache reaches it.
fn import(namespace: &Namespace, mut server: Command, port: u16, fields: &str) {
    let host = host();
    let mut redis = server
        .args(["--bind", &host, "--port", &port.to_string(), "--requirepass", "of-the-source", "--save", ""])
        .args(["--repl-diskless-sync-delay", "0", "--dir", env!("CARGO_TARGET_TMPDIR")])
        .stdout(Stdio::null())
        .spawn()
        .expect("the source starts");
    let _redis = Undo::by(move || drop(redis.kill().and_then(|()| redis.wait())));
    let address = SocketAddr::new(host.parse().expect("the host is an address"), port);
    let mut source = Door { address, password: "of-the-source".to_owned() }.client();
    fill(&mut source, "snapshot", 0);

    let spec = |cut_over| {
        let import = format!("{{host: {host}, {fields}, passwordSecret: source, cutOver: {cut_over}}}");
        format!("{{instances: 3, replication: {{acknowledge: quorum}}, bootstrap: {{import: {import}}}}}")
    };
    let group = Group::apply(namespace, &spec(false));
    let is_level = || Some(group.role(PODS[0])["import"].take()).filter(|import| import["lagBytes"] == 0);
    assert_eq!(eventually("the import has caught up", is_level)["phase"], "following");
    let mut importer = group.door_of(PODS[0], 6379).client();
    assert!(holds(&mut importer, "snapshot"));
    assert!(importer.ask("SET early 1").is_error_starting("READONLY"));

    fill(&mut source, "stream", 0);
    namespace.apply_cache(NAME, &spec(true));
    assert_eq!(group.settle(), PODS[0]);
    assert_eq!(group.role(PODS[0])["import"]["phase"], "done");
    let log = namespace.kubectl("logs carts-0 -c sidecar");
    assert!(log.contains("with quorum") && !log.contains("without quorum"), "it has led alone: {log}");
    source.run("SET too-late 1");
    let mut client = group.service.client();
    fill(&mut client, "own", 2);
    assert_eq!(client.run("GET too-late"), Reply::Null);
    ["snapshot", "stream", "own"].into_iter().for_each(|prefix| assert_all_hold(&group, prefix));
}
