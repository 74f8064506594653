//! What is loaded does not depend on the clock, or on the limits in force at the restart.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use perdure_harness::{Random, Reply, Server, wait_for, wait_until};

use crate::setup::{assert_refused, fill, get, logging_server, release, saving_server, start_held};

fn wait_past(unix_ms: i64) {
    let time = UNIX_EPOCH + Duration::from_millis(unix_ms.unsigned_abs() + 1);
    wait_until("the expiry time has passed", || SystemTime::now() > time);
}

/// Runs `commands` before a key `a`, set to 10, expires. Returns the time at which it was to expire.
fn before_expiry(server: &Server, commands: impl Fn() -> bool) -> i64 {
    let mut life_ms = 250;
    wait_for("the commands run within the key's life", || {
        life_ms *= 2;
        let mut client = server.client();
        client.run(&format!("SET a 10 PX {life_ms}"));
        let expiry = client.run("PEXPIRETIME a").integer();
        commands().then_some(expiry)
    })
}

#[test]
fn a_key_that_was_persisted_after_a_rewrite_outlives_its_old_expiry() {
    for rdb_preamble in ["yes", "no"] {
        let mut server = logging_server().with("aof-use-rdb-preamble", rdb_preamble).started();
        let expiry = before_expiry(&server, || {
            let mut client = server.client();
            client.rewrite_log();
            client.run("INCR a");
            client.run("PERSIST a") == Reply::Integer(1)
        });
        server.kill();
        wait_past(expiry);
        server.start();
        assert_eq!(get(&server, "a").as_deref(), Some("11"));
    }
}

#[test]
fn a_key_that_expires_while_the_server_is_down_is_not_revived_by_later_commands_in_the_log() {
    let mut server = logging_server().started();
    let expiry = before_expiry(&server, || server.client().run("INCR a") == Reply::Integer(11));
    server.kill();
    wait_past(expiry);
    server.start();
    assert_eq!(server.client().run("RPUSH a x"), Reply::Integer(1));
    server.crash_and_restart();
    assert_eq!(server.client().run("LRANGE a 0 -1"), Reply::Array(vec![Reply::bulk("x")]));
    assert_eq!(server.client().run("TTL a"), Reply::Integer(-1));
}

#[test]
fn a_key_that_had_expired_in_the_snapshot_stays_gone_when_the_log_is_turned_on() {
    let mut server = saving_server().started();
    let expiry = before_expiry(&server, || {
        server.client().run("SAVE");
        get(&server, "a").is_some()
    });
    server.kill();
    wait_past(expiry);
    server.set("appendonly", "yes");
    server.start();
    assert_eq!(server.client().run("INCR a"), Reply::Integer(1));
    server.crash_and_restart();
    assert_eq!(get(&server, "a").as_deref(), Some("1"));
}

#[test]
fn a_flush_during_a_rewrite_leaves_only_what_came_after_it() {
    for finish_first in [true, false] {
        let mut server = logging_server().started();
        let mut client = server.client();
        start_held(&mut client, "BGREWRITEAOF");
        client.pipeline([&["SET", "a", "1"][..], &["FLUSHALL"], &["SET", "b", "1"]]);
        if finish_first {
            release(&mut client);
        }
        server.crash_and_restart();
        assert_eq!(server.client().run("KEYS *"), Reply::Array(vec![Reply::bulk("b")]));
    }
}

#[test]
fn a_server_filled_to_maxmemory_loads_whole_under_the_same_limit() {
    let mut server = saving_server().with("maxmemory", "8mb").started();
    let (mut client, mut random) = (server.client(), Random::from_env());
    let refused = (0..100).any(|batch| {
        let set = |index| [b"SET".to_vec(), format!("{batch}:{index}").into_bytes(), random.bytes(500)];
        client.pipeline((0..500).map(set)).iter().any(|reply| reply.is_error_starting("OOM"))
    });
    assert!(refused, "25 MB of values fitted in 8 MB");
    client.run("SAVE");
    let before = server.content();
    server.crash_and_restart();
    server.content().assert_same_as(&before, "after the restart");
    assert!(before.len() > 1000);
}

#[test]
fn the_log_loads_whole_under_limits_that_would_refuse_its_commands() {
    let mut server = logging_server().started();
    let mut client = server.client();
    fill(&mut client, 10_000);
    client.call(&[&b"SET"[..], b"large", &vec![b'x'; 3 << 20]]);
    client.run("SETRANGE sparse 3000000 x");
    client.run("APPEND large y");
    let before = server.content();
    server.kill();
    let limits = [("maxmemory", "1mb"), ("proto-max-bulk-len", "1mb"), ("requirepass", "new")];
    limits.iter().for_each(|(name, value)| server.set(name, value));
    server.start();
    server.content().assert_same_as(&before, "under the limits");
}

#[test]
fn data_in_a_database_beyond_the_configured_number_is_refused_and_not_dropped() {
    for server in [logging_server(), saving_server()] {
        let mut server = server.started();
        server.client().pipeline([&["SELECT", "9"][..], &["SET", "a", "1"]]);
        server.stop();
        assert_refused(&mut server.with("databases", "4"), &["databases"]);
    }
}
