//! The harness against real Redis and Valkey: what other suites rely on it to notice, it notices.

use std::io::{Read, Write};
use std::net::TcpStream;

use perdure_harness::{Client, Content, Kind, NumberedWriters, Reply, S3, Server};

const SAMPLE: [&str; 9] = [
    "SET string value",
    "PEXPIREAT string 4000000000000",
    "RPUSH list a b",
    "SADD set c b a",
    "ZADD zset 0.1 a -inf b",
    "HSET hash f 1 g 2",
    "XADD stream 1-1 f v",
    "XGROUP CREATE stream group 0",
    "XGROUP CREATECONSUMER stream group alice",
];

fn sample(kind: Kind) -> Server {
    let server = Server::new(kind).started();
    let mut client = server.client();
    SAMPLE.iter().for_each(|command| drop(client.run(command)));
    server
}

#[test]
fn content_is_the_same_across_servers_and_protocols() {
    let (redis, valkey) = (sample(Kind::Redis), sample(Kind::Valkey));
    let mut resp3 = valkey.client();
    resp3.run("HELLO 3");
    assert_eq!(redis.content().len(), 6);
    valkey.content().assert_same_as(&redis.content(), "Valkey");
    Content::of(&mut resp3).assert_same_as(&redis.content(), "Valkey in RESP3");
}

#[test]
fn content_notices_every_kind_of_change() {
    let server = sample(Kind::Valkey);
    for (change, key) in [
        ("APPEND string !", "string"),
        ("PEXPIREAT string 4000000000001", "string"),
        ("LMOVE list list LEFT RIGHT", "list"),
        ("SREM set a", "set"),
        ("ZADD zset 0.10000000000000002 a", "zset"),
        ("HSET hash f 3", "hash"),
        ("HPEXPIREAT hash 4000000000000 FIELDS 1 g", "hash"),
        ("XREADGROUP GROUP group alice STREAMS stream >", "stream"),
        ("XACK stream group 1-1", "stream"),
        ("MOVE set 15", "set"),
    ] {
        let before = server.content();
        server.client().run(change);
        let difference = server.content().difference_from(&before).unwrap_or_else(|| panic!("{change} went unnoticed"));
        assert!(difference.contains(&format!("\"{key}\"")), "{difference}");
    }
}

#[test]
fn a_kill_loses_what_a_clean_stop_saves() {
    let mut server = Server::new(Kind::Redis).with("requirepass", "two words").started();
    server.client().run("SET a 1");
    server.restart();
    server.client().run("SET a 2");
    server.crash_and_restart();
    assert_eq!(server.client().run("GET a"), Reply::bulk("1"));
}

#[test]
fn a_refusal_carries_the_log() {
    assert!(Server::new(Kind::Redis).with("no-such-option", "1").refusal().log.contains("no-such-option"));
}

#[test]
fn a_long_pipeline_is_answered_in_order_over_a_unix_socket() {
    let server = Server::new(Kind::Valkey);
    let socket = server.scratch().join("socket");
    let _server = server.with("unixsocket", socket.to_str().unwrap()).started();
    let replies = Client::unix(socket).unwrap().pipeline(vec![["INCR", "n"]; 20_000]);
    assert!(replies.iter().map(Reply::integer).eq(1..=20_000));
}

#[test]
fn s3_refuses_a_request_without_credentials_also_after_a_restart() {
    let mut s3 = S3::start();
    s3.create_bucket("bucket");
    s3.restart();
    let mut stream = TcpStream::connect(s3.address()).unwrap();
    write!(stream, "GET /bucket HTTP/1.1\r\nHost: {}\r\nConnection: close\r\n\r\n", s3.address()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    assert!(response.starts_with("HTTP/1.1 403"), "{response}");
}

#[test]
#[should_panic(expected = "writes were acknowledged and 0 are left")]
fn the_ledger_notices_lost_writes() {
    let mut server = Server::new(Kind::Redis).with("save", "").started();
    let writers = NumberedWriters::start(&server);
    writers.wait_for_more(10);
    server.crash_and_restart();
    writers.finish().assert_kept_by(&server);
}

#[test]
#[should_panic(expected = "missing or repeated")]
fn the_ledger_notices_a_gap() {
    let server = Server::new(Kind::Redis).started();
    let writers = NumberedWriters::start(&server);
    writers.wait_for_more(10);
    let ledger = writers.finish();
    server.client().run("INCRBY single:3 2");
    ledger.assert_kept_by(&server);
}
