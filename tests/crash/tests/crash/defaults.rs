//! What a server keeps when its settings say nothing on persistence, or only a part.

use std::fs;

use perdure_harness::{Kind, NumberedWriters, Server};

use crate::setup::get;

#[test]
fn with_no_settings_a_kill_loses_no_acknowledged_write() {
    let mut server = Server::new(Kind::Perdure).started();
    let writers = NumberedWriters::start(&server);
    writers.wait_for_more(20);
    server.kill();
    let ledger = writers.finish();
    server.start();
    ledger.assert_kept_by(&server);
}

#[test]
fn only_appendonly_or_save_turns_the_log_off_and_only_appendfsync_its_sync() {
    for (file, appendonly, appendfsync) in [
        ("maxmemory 1gb", "yes", "always"),
        ("appendonly yes", "yes", "always"),
        ("appendfsync everysec", "yes", "everysec"),
        ("appendonly no", "no", "always"),
        ("save \"\"", "no", "always"),
        ("SAVE 60 1", "no", "always"),
        ("appendonly yes\nsave 60 1", "yes", "always"),
    ] {
        let server = Server::new(Kind::Perdure).with_config_file(format!("{file}\n")).started();
        let found = ["appendonly", "appendfsync"].map(|name| server.client().config(name));
        assert_eq!(found, [appendonly, appendfsync], "{file}");
        assert_eq!(server.dir().join("appendonlydir").exists(), appendonly == "yes", "{file}");
    }
}

#[test]
fn save_points_that_config_rewrite_adds_do_not_turn_the_log_off() {
    let mut server = Server::new(Kind::Perdure).with_config_file("maxmemory 1gb\n").started();
    server.client().set_config("save", "100000 1");
    server.client().run("CONFIG REWRITE");
    server.crash_and_restart();
    assert_eq!(["appendonly", "save"].map(|name| server.client().config(name)), ["yes", "100000 1"]);
}

#[test]
fn a_snapshot_of_redis_is_taken_into_the_log_before_the_first_write() {
    let mut server = Server::new(Kind::Redis).started();
    server.client().run("SET a saved");
    server.stop();
    server.set_kind(Kind::Perdure);
    server.start();
    server.client().run("SET b logged");
    server.crash_and_restart();
    server.kill();
    fs::remove_file(server.dir().join("dump.rdb")).unwrap();
    server.start();
    assert_eq!(["a", "b"].map(|key| get(&server, key).unwrap()), ["saved", "logged"]);
}
