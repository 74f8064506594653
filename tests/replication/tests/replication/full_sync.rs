//! A replica keeps its old data until the new is whole.

use std::io::{BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener};

use perdure_harness::{Kind, NumberedWriters, Reply, encode, wait_until};
use perdure_replication_tests::{
    Relay, catch_up, files_named, fill, is_linked, logging, replica_of, server, syncs, wait_for_link,
};

#[test]
fn the_old_data_is_served_and_survives_a_kill_while_the_new_is_on_its_way() {
    let primary = logging().with("rdbcompression", "no").started();
    fill(&mut primary.client(), "new", 3000);
    let (relay, mut replica) = (Relay::to(primary.port()), logging().started());
    replica.client().run("SET old 1");
    relay.allow(1_000_000);
    replica.client().run(&format!("REPLICAOF 127.0.0.1 {}", relay.port()));
    wait_until("part of it has arrived", || !files_named(replica.dir(), "temp-sync").is_empty() && relay.is_stalled());
    assert_eq!(replica.client().info_field("master_sync_in_progress"), "1");
    assert_eq!(replica.client().run("KEYS *"), Reply::Array(vec![Reply::bulk("old")]));
    replica.crash_and_restart();
    assert_eq!(replica.client().run("KEYS *"), Reply::Array(vec![Reply::bulk("old")]));
    assert!(files_named(replica.dir(), "temp-sync").is_empty());
}

#[test]
fn the_snapshot_streams_while_it_is_written_and_the_writes_meanwhile_follow_it() {
    let primary = logging().with("rdbcompression", "no").with("repl-backlog-size", "16kb").started();
    let mut client = primary.client();
    fill(&mut client, "key", 20_000);
    // A field with a deadline changes the file's header, which has been sent by then.
    client.run("HSETEX hash EX 9999 FIELDS 1 field value");
    client.set_config("rdb-key-save-delay", "3000");
    let (mut replica, writers) = (logging().started(), NumberedWriters::start(&primary));
    replica.client().run(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    wait_until("bytes arrive", || !files_named(replica.dir(), "temp-sync").is_empty());
    assert!(client.info_number("current_save_keys_processed") < client.info_number("current_save_keys_total"));
    writers.wait_for_more(100);
    client.set_config("rdb-key-save-delay", "0");
    wait_for_link(&replica);
    let ledger = writers.finish();
    catch_up(&replica, &primary);
    replica.crash_and_restart();
    ledger.assert_kept_by(&replica);
    assert_eq!(replica.client().run("DEBUG DIGEST"), client.run("DEBUG DIGEST"));
    assert_eq!(syncs(&primary), (1, 0));
}

#[test]
fn a_snapshot_that_cannot_be_loaded_changes_nothing() {
    let primary = server(Kind::Redis).started();
    primary.client().pipeline([["SELECT", "9"], ["INCR", "a"]]);
    let replica = logging().with("databases", "4").started();
    replica.client().run("SET old 1");
    replica.client().run(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    let error = || replica.client().info_field("master_link_error");
    wait_until("the cause is told", || error().contains("it uses database 9. Raise `databases`"));
    assert_eq!(replica.client().run("GET old"), Reply::bulk("1"));
}

/// Plays a primary that sends these bytes after its FULLRESYNC line, and returns what the replica then complains of.
fn complaint_about(payload: &[u8]) -> (String, Reply) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a free port");
    let mut replica = logging().started();
    replica.client().run("SET old 1");
    replica.client().run(&format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().expect("its address").port()));
    let mut link = BufReader::new(listener.accept().expect("the replica connects").0);
    loop {
        let words = Reply::read(&mut link).expect("a request").into_items();
        let reply = match (words[0].text().as_str(), words[1].text().as_str()) {
            ("PSYNC", _) => break,
            (_, "listening-port") => "+OK\r\n",
            _ => "-ERR unknown\r\n",
        };
        link.get_mut().write_all(reply.as_bytes()).expect("the replica listens");
    }
    let start = format!("+FULLRESYNC {} 0\r\n", "ab".repeat(20));
    link.get_mut().write_all(&[start.as_bytes(), payload].concat()).expect("the replica listens");
    drop(link.read_to_end(&mut Vec::new()));
    let error = || replica.client().info("replication").remove("master_link_error").filter(|error| !error.is_empty());
    let complaint = perdure_harness::wait_for("the replica complains", error);
    replica.crash_and_restart();
    (complaint, replica.client().run("KEYS *"))
}

#[test]
fn a_damaged_snapshot_and_an_unknown_command_are_refused_with_their_cause() {
    let source = server(Kind::Redis).started();
    source.client().run("SET new value");
    source.client().run("SAVE");
    let mut file = std::fs::read(source.dir().join("dump.rdb")).expect("the saved file");
    let framed = |file: &[u8]| [format!("${}\r\n", file.len()).as_bytes(), file].concat();

    let (complaint, keys) = complaint_about(&[framed(&file), encode(&["JSON.SET", "a", "$", "1"])].concat());
    assert_eq!(complaint, "its command JSON.SET, at offset 0, cannot be run here: it is unknown");
    assert_eq!(keys, Reply::Array(vec![Reply::bulk("new")]));

    let letter = file.windows(5).position(|bytes| bytes == b"value").expect("the value");
    file[letter] = b'V';
    let (complaint, keys) = complaint_about(&framed(&file));
    assert!(complaint.contains("checksum"), "{complaint}");
    assert_eq!(keys, Reply::Array(vec![Reply::bulk("old")]));
}

#[test]
fn a_kill_at_any_moment_of_a_full_sync_leaves_the_old_data_or_the_new() {
    let primary = logging().started();
    fill(&mut primary.client(), "new", 2000);
    let mut random = perdure_harness::Random::from_env();
    for round in 0..12 {
        let mut replica = if round % 2 == 0 { logging() } else { server(Kind::Perdure) }.started();
        replica.client().run("SET old 1");
        replica.client().run("SAVE");
        replica.client().run(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
        wait_until("the sync has begun", || {
            replica.client().info_field("master_sync_in_progress") == "1" || is_linked(&replica)
        });
        std::thread::sleep(std::time::Duration::from_micros(random.below(40_000) as u64));
        replica.crash_and_restart();
        let found = (replica.client().run("EXISTS old").integer(), replica.client().run("DBSIZE").integer());
        let is_set_aside = !files_named(replica.dir(), "diverged").is_empty();
        assert!(found == (1, 1) || found == (0, 2000) && is_set_aside, "round {round}: {found:?}");
    }
}

#[test]
fn replicas_that_ask_together_all_get_the_data() {
    let primary = logging().started();
    fill(&mut primary.client(), "key", 3000);
    std::thread::scope(|scope| {
        for replica in [logging(), logging(), server(Kind::Valkey)] {
            let (port, expected) = (primary.port(), primary.content());
            scope.spawn(move || replica_of(port, replica).content().assert_same_as(&expected, "a replica"));
        }
    });
    assert!(files_named(primary.dir(), "temp").is_empty());
}
