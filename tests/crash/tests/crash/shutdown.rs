//! SHUTDOWN with its options, and SIGTERM.

use std::fs;

use perdure_crash_tests::orphans;
use perdure_harness::{NumberedWriters, Reply, Server, wait_until};

use crate::setup::{get, logging_server, saving_server, start_held};

/// The server must close the connection without a reply, and exit with success.
#[track_caller]
fn shut_down(server: &mut Server, command: &str) {
    let reply = server.client().try_call(&command.split(' ').collect::<Vec<_>>());
    assert!(reply.is_err(), "{command} was answered with {reply:?}");
    assert!(server.process().wait_for_exit().success());
}

#[test]
fn shutdown_saves_if_there_are_save_points_unless_told_otherwise() {
    for (save, command, saved) in [
        ("100000 1", "SHUTDOWN", true),
        ("100000 1", "SHUTDOWN NOW", true),
        ("100000 1", "SHUTDOWN NOSAVE", false),
        ("", "SHUTDOWN", false),
        ("", "shutdown save now force", true),
    ] {
        let mut server = saving_server().with("save", save).started();
        server.client().run("SET a 1");
        shut_down(&mut server, command);
        server.start();
        assert_eq!(get(&server, "a").is_some(), saved, "save {save:?}, {command}");
    }
}

#[test]
fn contradictory_options_are_refused() {
    let server = saving_server().started();
    for command in ["SHUTDOWN SAVE NOSAVE", "SHUTDOWN ABORT NOW", "SHUTDOWN ABORT"] {
        assert!(server.client().ask(command).is_error_starting("ERR"), "{command}");
    }
}

#[test]
fn a_clean_stop_under_load_keeps_every_acknowledged_write_in_any_mode() {
    for server in [saving_server(), logging_server().with("appendfsync", "no"), logging_server()] {
        let mut server = server.started();
        for round in 0..6 {
            let writers = NumberedWriters::start(&server);
            writers.wait_for_more(20);
            if round % 2 == 0 {
                server.stop()
            } else {
                shut_down(&mut server, "SHUTDOWN")
            }
            let ledger = writers.finish();
            server.start();
            ledger.assert_kept_by(&server);
        }
    }
}

#[test]
fn a_stop_abandons_a_running_job_and_leaves_no_temporary_file() {
    let capped = logging_server().with("aof-rewrite-max-bandwidth", "1kb");
    for (server, job) in [(logging_server(), "BGSAVE"), (capped, "BGREWRITEAOF")] {
        let mut server = server.started();
        start_held(&mut server.client(), job);
        server.client().run("SET a 1");
        let before = server.content();
        server.stop();
        assert_eq!(orphans(server.dir()).first(), None, "{job}");
        server.start();
        server.content().assert_same_as(&before, job);
    }
}

#[test]
fn a_stop_that_cannot_save_is_called_off_unless_forced() {
    let mut server = saving_server().with("stop-writes-on-bgsave-error", "no").started();
    fs::create_dir(server.dir().join("dump.rdb")).unwrap();
    let mut client = server.client();
    client.run("SET a 1");
    assert!(client.ask("SHUTDOWN").is_error_starting("ERR Errors trying to SHUTDOWN"));
    let logged = server.log().len();
    server.process().ask_to_stop();
    wait_until("the failure is logged", || server.log()[logged..].contains("Is a directory"));
    assert_eq!(client.run("INCR a"), Reply::Integer(2));
    shut_down(&mut server, "SHUTDOWN FORCE");
}

#[test]
fn a_stop_during_the_first_rewrite_is_refused_or_loses_nothing() {
    let mut server = logging_server().with("appendonly", "no").with("aof-rewrite-max-bandwidth", "1kb").started();
    let mut client = server.client();
    start_held(&mut client, "CONFIG SET appendonly yes");
    client.set_config("rdb-key-save-delay", "0");
    let before = server.content();
    if let Ok(refusal) = client.try_call(&["SHUTDOWN"]) {
        assert!(refusal.is_error(), "{refusal:?}");
        client.set_config("aof-rewrite-max-bandwidth", "0");
        client.wait_for_background_jobs();
        client.send(b"SHUTDOWN\r\n");
    }
    assert!(server.process().wait_for_exit().success());
    server.set("appendonly", "yes");
    server.start();
    server.content().assert_same_as(&before, "after the restart");
}
