//! A restore applies every write of the log that it replays, or fails and leaves no data.

use std::fs;
use std::process::Command;

use perdure_backup_tests::{Cache, assert_says, finish};
use perdure_harness::{Reply, Server, program};

#[test]
fn a_backup_of_redis_8_is_restored_whole_or_not_at_all() {
    let cache = Cache::new("backup: {targets: [{name: nearby, volume: {path: backups}}]}");
    fs::create_dir(cache.path("backups")).unwrap();
    let redis = Server::redis(8).with("save", "").with("appendonly", "yes").with("appendfsync", "always").started();
    let back_up_after = |commands: &[&str]| {
        commands.iter().for_each(|command| drop(redis.client().run(command)));
        let mut sidecar = Command::new(program("perdure-sidecar"));
        sidecar.current_dir(cache.path("")).args(["stock", "backup", "cache.yaml", "--server"]);
        finish(sidecar.arg(format!("127.0.0.1:{}", redis.port())), true);
    };
    back_up_after(&["HSETEX k FIELDS 1 f v EX 900"]);
    assert_eq!(cache.restored("").client().run("HGET k f"), Reply::bulk("v"));

    back_up_after(&["XADD s 1 f v", "XTRIM s MAXLEN 0 DELREF"]);
    assert_says(&cache.fails("restore cache.yaml --dir restored"), "it has the command XTRIM");
    assert!(["dump.rdb", "appendonlydir"].iter().all(|name| !cache.path("restored").join(name).exists()));
}
