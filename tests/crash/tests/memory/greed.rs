//! Greedy clients of every kind at once, through snapshots, rewrites, full syncs and restarts.
//!
//! `PERDURE_MEMORY_SCALE` multiplies the limit and the data.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{env, io, thread};

use perdure_harness::{Client, NumberedWriters, Random, Server, TIMEOUT, wait_within};

use crate::pod::{KB, MB, Sink, TYPES, add, assert_alive, pod, read_all, send_all, set, value};

/// One visit of a greedy client. It may get errors or be closed, but its replies must be whole.
fn visit(port: u16, scale: usize, random: &mut Random) -> io::Result<()> {
    let mut client = Sink::to(port)?;
    let (kind, number) = (random.pick(&TYPES), random.below(1_000_000));
    let hoard = |command: &[&str], times| {
        let clients: io::Result<Vec<_>> = (0..20).map(|_| Sink::to(port)).collect();
        let mut clients = clients?;
        clients.iter_mut().try_for_each(|client| client.send(command, times))?;
        clients[0].read().map(drop)
    };
    match random.below(12) {
        0 => client.call(&read_all(kind)).map(drop),
        1 => hoard(&read_all(kind), 3),
        2 => hoard(&["GETRANGE", "string", "0", "100000"], 200),
        3 => hoard(&["SRANDMEMBER", "set", "-5000"], 5),
        4 => client.send(&[&["MGET"], &["string"; 1000][..]].concat(), 1).and_then(|()| hoard(&["KEYS", "*"], 5)),
        5 => {
            client.call(&["MULTI"])?.ok();
            (0..200).try_for_each(|_| client.call(&["HRANDFIELD", "hash", "-2000", "WITHVALUES"]).map(drop))?;
            client.call(&["EXEC"]).map(drop)
        }
        6 => client
            .call(&[
                "EVAL",
                "local all = {''} for i = 1, 1e8 do all[i + 1] = all[i] .. ARGV[1] end",
                "0",
                &value(0, KB),
            ])
            .map(drop),
        7 => client.call(&["SORT", "list", "ALPHA", "GET", "#", "GET", "#", "GET", "#", "GET", "#"]).map(drop),
        8 => client.call(&["SET", "large", &value(number, random.below(8 * MB * scale)), "EX", "100000"]).map(drop),
        9 => (0..50).try_for_each(|_| {
            let (field, offset) = (format!("f{}", random.below(8000 * scale)), random.below(64_000_000 * scale));
            client.call(&["HSET", "hash", &field, &value(number, 1000)])?.ok();
            client.call(&["SETBIT", "string", &offset.to_string(), "1"]).map(drop)
        }),
        _ => {
            let (bytes, count) = (random.pick(&[200, 5000, 12_000, 70_000]), 2 * MB * scale);
            let writes = (0..count / (bytes + 2000)).map(|index| volatile(number * 1000 + index, bytes));
            writes.clone().try_for_each(|write| client.send(&write, 1))?;
            writes.into_iter().try_for_each(|_| client.read().map(drop))
        }
    }
}

/// Only these may be evicted.
fn volatile(number: usize, bytes: usize) -> Vec<String> {
    [set("cached", number, bytes), vec!["EX".into(), "100000".into()]].concat()
}

fn wait(scale: usize, what: &str, mut condition: impl FnMut() -> bool) {
    wait_within(TIMEOUT * scale as u32, what, || condition().then_some(()));
}

fn save(client: &mut Client, scale: usize, command: &str) {
    let is_idle = |client: &mut Client| {
        let info = client.info("persistence");
        ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"]
            .iter()
            .all(|name| info[*name] == "0")
    };
    wait(scale, command, || is_idle(client) && !client.ask(command).is_error());
    wait(scale, "the file is written", || is_idle(client));
    assert_eq!(
        [client.info_field("rdb_last_bgsave_status"), client.info_field("aof_last_bgrewrite_status")],
        ["ok"; 2]
    );
}

fn restart(server: &mut Server, scale: usize) {
    server.kill();
    server.spawn();
    wait(scale, "the server has loaded", || {
        assert!(server.is_running(), "it did not start");
        Client::local(server.port()).and_then(|mut client| client.try_call(&["DBSIZE"])).is_ok_and(|it| !it.is_error())
    });
}

#[test]
fn no_server_is_killed_and_a_modest_client_loses_nothing() {
    let scale = env::var("PERDURE_MEMORY_SCALE").map_or(1, |text| text.parse().unwrap());
    let start = || pod(256 * MB * scale).map(|pod| pod.with("maxmemory-policy", "volatile-lru").started());
    let (Some(mut primary), Some(mut replica)) = (start(), start()) else { return };
    let (mut random, mut client) = (Random::from_env(), primary.client());
    TYPES.iter().for_each(|kind| add(&mut client, kind, 8000 * scale * if *kind == "hash" { 5 } else { 1 }, 1000));
    assert_eq!(send_all(&mut client, (0..26_000 * scale).map(|number| volatile(number, 5000))), 0);
    assert!(client.info_number("evicted_keys") > 0, "the cache is full");

    for round in 0..2 {
        let (writers, is_over, visits) =
            (NumberedWriters::start(&primary), AtomicBool::new(false), AtomicUsize::new(0));
        let ports = [primary.port(), primary.port(), primary.port(), replica.port()];
        thread::scope(|scope| {
            for port in ports {
                let (mut random, is_over, visits) = (random.fork(), &is_over, &visits);
                scope.spawn(move || {
                    while !is_over.load(Relaxed) {
                        if visit(port, scale, &mut random).is_err() {
                            thread::sleep(Duration::from_millis(10));
                        }
                        visits.fetch_add(1, Relaxed);
                    }
                });
            }
            let steps = scope.spawn(|| {
                let (mut client, mut follower) = (primary.client(), replica.client());
                // Its own write makes it a stranger, which needs a full sync.
                follower.run("REPLICAOF NO ONE");
                follower.run(&format!("DEL single:{round}"));
                follower.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
                wait(scale, "the replica has synced", || follower.info_field("master_link_status") == "up");
                save(&mut client, scale, "BGSAVE");
                save(&mut client, scale, "BGREWRITEAOF");
                wait(scale, "the greedy have had their turns", || visits.load(Relaxed) >= 100);
                writers.wait_for_more(20);
            });
            let result = steps.join();
            is_over.store(true, Relaxed);
            [&primary, &replica].into_iter().for_each(assert_alive);
            result.unwrap();
        });
        let ledger = writers.finish();
        let mut client = primary.client();
        client.run("INCR rounds");
        wait(scale, "the replica has logged all", || client.run("WAITAOF 0 1 1000").into_items()[1].integer() == 1);
        for server in [&mut replica, &mut primary] {
            restart(server, scale);
            assert_alive(server);
            ledger.assert_kept_by(server);
        }
    }
}
