//! What clients see while data loads, at the start and through DEBUG.

use std::fs;

use perdure_crash_tests::Files;
use perdure_harness::{Client, Reply, Server, wait_for, wait_until};

use crate::setup::{fill, get, logging_server, saving_server};

const KEYS: usize = 10_000;

/// Restarts `server` into a load that lasts for longer than any test, and connects to it.
fn restart_slowly(server: &mut Server) -> Client {
    server.set("key-load-delay", "20000");
    server.spawn();
    wait_for("the server listens", || Client::local(server.port()).ok())
}

fn stopped_with_data(server: Server) -> Server {
    let mut server = server.started();
    fill(&mut server.client(), KEYS);
    server.stop();
    server
}

#[test]
fn clients_get_loading_and_info_shows_progress() {
    for server in [saving_server(), logging_server()] {
        let mut server = stopped_with_data(server).with("requirepass", "secret");
        let mut client = restart_slowly(&mut server);
        assert!(client.ask("GET key:0").is_error_starting("NOAUTH"));
        client.run("AUTH secret");
        for command in ["GET key:0", "SET key:0 x", "DBSIZE", "FLUSHALL", "SAVE", "BGREWRITEAOF", "PING"] {
            assert!(client.ask(command).is_error_starting("LOADING"), "{command}");
        }
        wait_until("progress shows", || client.info_number("loading_loaded_bytes") > 0);
        let info = client.info("persistence");
        let number = |name: &str| info[name].parse::<f64>().unwrap();
        assert_eq!(info["loading"], "1");
        assert!(number("loading_loaded_bytes") <= number("loading_total_bytes"), "{info:?}");
        assert!((0.0..=100.0).contains(&number("loading_loaded_perc")), "{info:?}");
        assert!(number("loading_start_time") > 1e9 && number("loading_eta_seconds") >= 0.0, "{info:?}");

        client.set_config("key-load-delay", "0");
        wait_until("the load is over", || client.info_field("loading") == "0");
        assert_eq!(client.run("DBSIZE"), Reply::Integer(KEYS as i64));
    }
}

#[test]
fn a_stop_during_the_load_does_not_save_what_is_loaded_so_far() {
    for server in [saving_server(), logging_server().with("save", "100000 1")] {
        let mut server = stopped_with_data(server);
        let before = Files::under(server.dir());
        for by_signal in [true, false] {
            let mut client = restart_slowly(&mut server);
            wait_until("the load has begun", || client.info_number("loading_loaded_bytes") > 0);
            if by_signal {
                server.process().ask_to_stop();
            } else {
                client.send(b"SHUTDOWN SAVE\r\n");
            }
            assert!(server.process().wait_for_exit().success());
            before.assert_untouched(server.dir());
        }
    }
}

#[test]
fn debug_is_refused_unless_enabled() {
    let server = saving_server().started();
    assert!(server.client().ask("DEBUG RELOAD").is_error_starting("ERR DEBUG command not allowed"));
}

#[test]
fn debug_reload_goes_through_the_snapshot_file() {
    let mut server = logging_server().with("enable-debug-command", "local").started();
    let mut client = server.client();
    fill(&mut client, 1000);
    client.run("SET a saved EX 100000");
    let before = server.content();
    assert_eq!(client.run("DEBUG RELOAD"), Reply::ok());
    server.content().assert_same_as(&before, "after the reload");
    saving_server().with_copy_of(server.dir()).started().content().assert_same_as(&before, "the snapshot");

    client.run("SET b after");
    let before = server.content();
    server.crash_and_restart();
    server.content().assert_same_as(&before, "the log after the reload");
}

#[test]
fn debug_loadaof_goes_through_the_log_files() {
    let mut server = logging_server().with("enable-debug-command", "yes").started();
    let mut client = server.client();
    client.run("INCR a");
    client.rewrite_log();
    client.run("INCR a");
    let other = saving_server().started();
    other.client().run("SET a 11");
    other.client().run("SAVE");
    fs::rename(other.dir().join("dump.rdb"), server.dir().join("appendonlydir/appendonly.aof.2.base.rdb")).unwrap();
    assert_eq!(client.run("DEBUG LOADAOF"), Reply::ok());
    assert_eq!(client.run("INCR a"), Reply::Integer(13));
    server.crash_and_restart();
    assert_eq!(get(&server, "a").as_deref(), Some("13"));
}
