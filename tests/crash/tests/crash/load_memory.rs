//! What fits in memory while it is served also fits when it is loaded: from any file, and from a primary.

use std::fs::File;

use perdure_harness::{Client, Server, encode, peak_resident_bytes, wait_until};

use crate::setup::logging_server;

const SPARE_BYTES: u64 = 16 << 20;

fn server() -> Server {
    logging_server().with("appendfsync", "no").with("enable-debug-command", "yes")
}

fn peak(server: &mut Server) -> u64 {
    peak_resident_bytes(server.process().pid())
}

/// Sends `count` commands. In each, `#` stands for `items` repeats of `item`, in which `@` is a number that goes up.
fn send(client: &mut Client, count: usize, line: &str, items: usize, item: &str) {
    let words = |text: &str| {
        let encoded = String::from_utf8(encode(&text.split(' ').collect::<Vec<_>>())).expect("it is text");
        encoded.split_once("\r\n").expect("it has a count").1.to_owned()
    };
    let (start, end) = line.split_once(" #").expect("the line has a place for items");
    let total = line.split(' ').count() - 1 + items * item.split(' ').count();
    let item = words(&item.replace('@', "@@@@@@@"));
    let run: String = (0..items).map(|index| item.replace("@@@@@@@", &format!("1@@@{index:03}"))).collect();
    let end = end.strip_prefix(' ').map(words).unwrap_or_default();
    let command = format!("*{total}\r\n{}{run}{end}", words(start));
    for index in 0..count {
        client.send(command.replace("@@@", &format!("{index:03}")).as_bytes());
        assert!(!client.read().is_error());
    }
}

/// Loads the data from an increment, a base of commands and an RDB base, and twice from a primary.
fn assert_loads_lean(fill: impl FnOnce(&mut Client)) {
    let (mut primary, mut replica) = (server().started(), server().started());
    let idle = peak(&mut primary);
    fill(&mut primary.client());
    let digest = primary.client().run("DEBUG DIGEST");
    let assert_lean = |server: &mut Server, way: &str| {
        let (used, peak) = (server.client().info_number("used_memory") as u64, peak(server) - idle);
        assert!(used > 24 << 20 && peak < used * 115 / 100 + SPARE_BYTES, "{way}: {peak} bytes for {used}");
        assert_eq!(server.client().run("DEBUG DIGEST"), digest, "{way}");
    };
    for (way, preamble) in [("an increment", None), ("commands", Some("no")), ("an RDB", Some("yes"))] {
        if let Some(preamble) = preamble {
            primary.client().set_config("aof-use-rdb-preamble", preamble);
            primary.client().rewrite_log();
        }
        primary.restart();
        assert_lean(&mut primary, way);
    }
    let mut client = replica.client();
    for line in ["REPLICAOF NO ONE", "SET own 1", "REPLICAOF 127.0.0.1 #"].repeat(2) {
        client.run(&line.replace('#', &primary.port().to_string()));
        wait_until("it is in sync", || !line.ends_with('#') || client.info_field("master_link_status") == "up");
    }
    assert_eq!(primary.client().info_number("sync_full"), 2);
    assert_lean(&mut replica, "a primary");
}

#[test]
fn a_string_from_one_command() {
    assert_loads_lean(|client| drop(client.call(&["SET", "k", &"0123456789".repeat(4 << 20), "EX", "100000"])));
}

#[test]
fn a_long_torn_batch_is_not_held() {
    let mut server = server().started();
    let idle = peak(&mut server);
    server.client().call(&["SET", "k", &"0123456789".repeat(4 << 20)]);
    server.kill();
    let increment = File::options().write(true).open(server.dir().join("appendonlydir/appendonly.aof.1.incr.aof"));
    increment.and_then(|file| file.set_len(39 << 20)).unwrap();
    server.start();
    assert!(server.log().contains("torn tail") && peak(&mut server) < idle + SPARE_BYTES);
}

#[test]
fn a_set_from_one_transaction() {
    assert_loads_lean(|client| {
        client.run("MULTI");
        send(client, 1000, "SADD k #", 1000, "member:@");
        client.run("EXEC");
    });
}

#[test]
fn a_sorted_set() {
    assert_loads_lean(|client| send(client, 600, "ZADD k #", 1000, "@ member:@"));
}

#[test]
fn a_hash_whose_fields_expire() {
    assert_loads_lean(|client| send(client, 220, "HSETEX k EX 100000 FIELDS 1000 #", 1000, &format!("@ {:v<90}", "")));
}

#[test]
fn a_replica_gives_back_the_buffers_of_a_large_command() {
    let primary = server().started();
    let replica = server().with("replicaof", &format!("127.0.0.1 {}", primary.port())).started();
    let (mut writer, mut reader) = (primary.client(), replica.client());
    wait_until("it is in sync", || reader.info_field("master_link_status") == "up");
    send(&mut writer, 1, "RPUSH k #", 1000, &["a-list-element"; 1000].join(" "));
    for line in ["LPOP k 1000000", "SET done 1"] {
        writer.run(line);
    }
    wait_until("the replica has caught up", || reader.run("EXISTS done") == writer.run("EXISTS done"));
    let backlog = reader.config("repl-backlog-size").parse::<i64>().unwrap();
    wait_until("its memory is back", || reader.info_number("used_memory") < backlog + (4 << 20));
}
