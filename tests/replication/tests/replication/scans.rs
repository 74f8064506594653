//! A scan that moves to another process returns every element or fails, since each has its own order.

use std::collections::BTreeSet;

use perdure_harness::{Reply, Server};
use perdure_replication_tests::{logging, replica_of};

const COUNT: usize = 1000;

/// Takes one page, and returns the next cursor.
fn scan(command: &str, cursor: &str, server: &Server, seen: &mut BTreeSet<String>) -> Result<String, Reply> {
    let reply = server.client().ask(&format!("{command} {cursor} MATCH e:* COUNT 300"));
    if reply.is_error() {
        return Err(reply);
    }
    let [cursor, items] = reply.into_items().try_into().expect("a cursor and the items");
    seen.extend(items.into_items().iter().map(Reply::text).filter(|item| item.starts_with("e:")));
    assert!(cursor.text().parse::<u64>().is_ok_and(|number| number < 1 << 53), "a double cannot hold {cursor:?}");
    Ok(cursor.text())
}

#[test]
fn a_cursor_is_refused_after_a_failover_or_a_restart_and_a_new_scan_is_whole() {
    let mut primary = logging().started();
    let adds = ["SET {} 1", "HSET hash {} 1", "SADD set {}", "ZADD zset 1 {}"];
    let lines = (0..COUNT).flat_map(|number| adds.map(|add| add.replace("{}", &format!("e:{number}"))));
    primary.client().pipeline(lines.map(|line| line.split(' ').map(str::to_owned).collect::<Vec<_>>()));
    primary.client().run("SADD small e:1");
    let promoted = replica_of(primary.port(), logging());
    promoted.client().run("REPLICAOF NO ONE");
    let commands = ["SCAN", "HSCAN hash", "SSCAN set", "ZSCAN zset"];
    let cursors = commands.map(|command| scan(command, "0", &primary, &mut BTreeSet::new()).unwrap());
    primary.restart();
    for server in [&promoted, &primary] {
        for (command, old) in commands.iter().zip(&cursors) {
            let (mut seen, mut cursor) = (BTreeSet::new(), "0".to_owned());
            assert!(scan(command, old, server, &mut seen).unwrap_err().is_error_starting("ERR invalid cursor"));
            while {
                cursor = scan(command, &cursor, server, &mut seen).unwrap();
                cursor != "0"
            } {}
            assert_eq!(seen.len(), COUNT, "{command}");
        }
        let mut seen = BTreeSet::new();
        assert_eq!((scan("SSCAN small", &cursors[2], server, &mut seen), seen.len()), (Ok("0".to_owned()), 1));
    }
}
