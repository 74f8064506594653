//! Stated limits: a client that passes one is refused, and the others are served as before.

use std::{fs, thread};

use perdure_harness::{Client, Kind, Reply, Server, encode, wait_until};

use crate::dialogue::{both, compare, next_reply, play, server};

const MIB: usize = 1 << 20;

/// What the server says to `request` before it closes the connection.
fn last_words(server: &Server, request: &[u8]) -> Vec<Reply> {
    let mut client = Client::local(server.port()).expect("the server accepts a connection");
    // A server that has seen enough may close before all of it is written.
    let _ = client.try_send(request);
    std::iter::from_fn(|| next_reply(&mut client)).collect()
}

fn resident_bytes(server: &mut Server) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", server.process().pid())).expect("the server runs");
    let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse().ok());
    kib.map(|kib: usize| kib << 10).expect("a process has a resident size")
}

/// Gives the server many turns, in which it would work for any other client that it is willing to.
fn take_turns(client: &mut Client) {
    (0..200).for_each(|_| drop(client.run("PING")));
}

#[test]
fn bulk_length_and_argument_count() {
    let [ours, theirs] = both(&[("proto-max-bulk-len", "1mb")]).map(|server| {
        let mut client = server.client();
        assert_eq!(client.call(&["SET", "key", &"x".repeat(MIB)]), Reply::ok());
        let grown = ["APPEND key x", "SETRANGE key 1048576 x", "SETBIT key 8388608 1"].map(|line| client.ask(line));
        let sent =
            [&b"*2\r\n$4\r\nECHO\r\n$1048577\r\n"[..], b"*2147483648\r\n"].map(|start| last_words(&server, start));
        [&grown[..], &sent.concat()].concat()
    });
    assert_eq!(ours, theirs);
    assert!(ours.len() == 5 && ours.iter().all(Reply::is_error));
}

#[test]
fn a_request_takes_memory_as_it_arrives_and_not_as_it_announces() {
    let server = server(Kind::Perdure, &[]).started();
    let mut other = server.client();
    let before = other.info_number("used_memory");
    let mut clients = [(); 2].map(|()| server.client());
    clients[0].send(b"*2\r\n$4\r\nECHO\r\n$500000000\r\nstart");
    clients[1].send(b"*1000000\r\n$4\r\nMGET\r\n");
    take_turns(&mut other);
    assert!(other.info_number("used_memory") - before < MIB as i64);
}

#[test]
fn the_query_buffer_limit_covers_a_request_a_transaction_and_what_waits_behind_a_blocked_command() {
    let sets = encode(&["SET", "key", &"x".repeat(1000)]).repeat(3000);
    let requests = [
        encode(&["SET", "key", &"x".repeat(3 * MIB)]),
        [&b"MULTI\r\n"[..], &sets, b"EXEC\r\n"].concat(),
        [&b"BLPOP list 0\r\n"[..], &sets].concat(),
    ];
    for server in both(&[("client-query-buffer-limit", "1mb")]) {
        requests.iter().for_each(|request| drop(last_words(&server, request)));
        play(&server, "a: DBSIZE => :0\na: INFO stats => client_query_buffer_limit_disconnections:3");
    }
}

#[test]
fn a_subscriber_that_falls_behind_is_closed() {
    for limit in ["pubsub 1mb 0 0", "pubsub 0 1mb 1"] {
        for server in both(&[]) {
            let (mut subscriber, mut publisher) = (server.client(), server.client());
            publisher.set_config("client-output-buffer-limit", limit);
            subscriber.run("SUBSCRIBE news");
            let message = "x".repeat(8000);
            let burst = [["PUBLISH", "news", &message]; 64];
            wait_until("it is closed", || publisher.pipeline(burst).contains(&Reply::Integer(0)));
            assert_eq!(publisher.info_number("client_output_buffer_limit_disconnections"), 1);
        }
    }
}

#[test]
fn a_reply_past_the_output_limit_closes_its_client() {
    compare(
        &[],
        "a: CONFIG SET client-output-buffer-limit `normal 1mb 0 0`
         a: SETRANGE key 10000 x
         a: SADD set member
         b: EVAL `local t = {} for i = 1, 500 do t[i] = redis.call('GET', 'key') end return t` 0 => closed
         c: SRANDMEMBER set -1000000 => closed
         a: STRLEN key",
    );
}

#[test]
fn a_client_that_never_reads_costs_a_bounded_backlog_and_loses_no_reply() {
    let mut server = server(Kind::Perdure, &[]).started();
    let (mut deaf, mut other) = (server.client(), server.client());
    let value = "x".repeat(MIB / 4);
    other.call(&["SET", "key", &value]);
    let before = resident_bytes(&mut server);
    deaf.send(&b"GET key\r\n".repeat(600));
    wait_until("the backlog has built up", || other.info_number("keyspace_hits") >= 32);
    take_turns(&mut other);
    let growth = resident_bytes(&mut server).saturating_sub(before);
    assert!(growth < 32 * MIB, "the server grew by {growth} bytes");
    assert!((0..600).all(|_| deaf.read().bytes() == value.as_bytes()));
}

#[test]
fn maxclients() {
    compare(
        &[],
        "a awaits: INFO clients => connected_clients:1
         a: CONFIG SET maxclients 2
         b: CLIENT ID
         c reads: => max number of clients
         c reads: => closed
         a: CLIENT KILL ID $b
         b reads: => closed
         d: PING => +PONG
         a awaits: INFO stats => rejected_connections:1",
    );
}

#[test]
fn before_auth_requests_are_small_and_after_it_they_need_not_be() {
    let large = encode(&["ECHO", &"x".repeat(20_000)]);
    let requests = [&b"*11\r\n"[..], &large[..30], &[&b"AUTH secret\r\n"[..], &large, b"QUIT\r\n"].concat()];
    let [ours, theirs] =
        both(&[("requirepass", "secret")]).map(|server| requests.map(|bytes| last_words(&server, bytes)));
    assert_eq!(ours, theirs);
    assert_eq!(ours.map(|replies| replies.len()), [1, 1, 3]);
}

#[test]
fn before_auth_unread_replies_cannot_pile_up() {
    let server = server(Kind::Perdure, &[("requirepass", "secret")]).started();
    let (mut stranger, mut other) = (Client::local(server.port()).unwrap(), server.client());
    let before = other.info_number("used_memory");
    // Each is answered by a few hundred bytes. The server may close the connection, or stop serving it.
    let _ = stranger.try_send(&b"HELLO\r\n".repeat(100_000));
    take_turns(&mut other);
    let growth = other.info_number("used_memory") - before;
    assert!(growth < 2 * MIB as i64, "the server grew by {growth} bytes");
}

#[test]
fn a_pathological_glob_is_answered() {
    let (key, glob) = ("a".repeat(300), "a*".repeat(60) + "b");
    let steps = format!(
        "a: SET {key} 1\na: KEYS {glob} => []\na: SCAN 0 MATCH {glob}
         l hears: PSUBSCRIBE {glob}\na: PUBLISH {key} 1 => :0
         a: ACL SETUSER ann on nopass +get ~{glob}\na: AUTH ann any\na: GET {key} => NOPERM"
    );
    compare(&[], &steps);
}

#[test]
fn endless_nesting_in_a_script_is_an_error() {
    let server = server(Kind::Perdure, &[]).started();
    let steps = "a: EVAL `local function f() return 1 + f() end return f()` 0 => stack overflow
         a: EVAL `local t = {} t[1] = t return t` 0 => -ERR
         a: EVAL `local t = {} t[1] = t return cjson.encode(t)` 0 => -ERR
         a: EVAL `return cjson.decode(string.rep('[', 100000))` 0 => -ERR
         a: EVAL `return cmsgpack.unpack(string.rep(string.char(145), 100000))` 0 => -ERR
         a: EVAL `return 1` 0 => :1";
    // The error for a table that holds itself comes at the bottom of a deeply nested reply.
    thread::Builder::new().stack_size(64 * MIB).spawn(move || play(&server, steps)).unwrap().join().unwrap();
}
