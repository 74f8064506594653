//! Blocking commands, CLIENT UNBLOCK and CLIENT PAUSE.

use std::time::{Duration, Instant};

use perdure_harness::Kind;

use crate::dialogue::{both, compare, compare_in_both_protocols, compare_on, play, server};

/// Each blocking command, with a time-out of `T` seconds, and a command that gives its key three elements.
const WAITS: [(&str, &str); 8] = [
    ("BLPOP other key T", "RPUSH key 1 2 3"),
    ("BRPOP key other T", "RPUSH key 1 2 3"),
    ("BLMPOP T 2 other key LEFT", "RPUSH key 1 2 3"),
    ("BLMOVE key target LEFT RIGHT T", "RPUSH key 1 2 3"),
    ("BRPOPLPUSH key target T", "RPUSH key 1 2 3"),
    ("BZPOPMIN other key T", "ZADD key 1 a 2 b 3 c"),
    ("BZPOPMAX key T", "ZADD key 1 a 2 b 3 c"),
    ("BZMPOP T 1 key MIN", "ZADD key 1 a 2 b 3 c"),
];

#[test]
fn clients_are_served_in_order_of_arrival() {
    let round = |(wait, feed): (&str, &str)| {
        let wait = wait.replace(" T", " 0");
        format!(
            "c blocks: {wait}\na blocks: {wait}\nb blocks: {wait}\nd blocks: {wait}
             w: {feed}\nw: EXISTS key => :0\nc reads:\na reads:\nb reads:
             w: {feed}\nd reads:\nw: DEL key target\n"
        )
    };
    let hellos = "a expects: HELLO ? => proto\nb: PING\nc: PING\n";
    compare_in_both_protocols(&[], &format!("{hellos}{}", WAITS.map(round).concat()));
}

#[test]
fn a_wait_times_out_and_does_not_begin_in_a_transaction_or_script() {
    let round = |(wait, _): (&str, &str)| {
        let (short, endless) = (wait.replace(" T", " 0.01"), wait.replace(" T", " 0"));
        format!("a: {short}\na: MULTI\na: {endless}\na: EXEC\na: EVAL `return redis.call(unpack(ARGV))` 0 {endless}\n")
    };
    let rest = "a: XREAD BLOCK 10 STREAMS key $\na: BLPOP key -1\na: BLPOP key soon";
    compare_in_both_protocols(&[], &format!("a expects: HELLO ? => proto\n{}{rest}", WAITS.map(round).concat()));
}

#[test]
fn what_wakes_a_client_and_what_does_not() {
    compare(
        &[],
        "a blocks: BLPOP key 0
         a sends: ECHO behind
         w: MULTI
         w: RPUSH key gone
         w: DEL key
         w: EXEC
         w: SET key string
         w: DEL key
         w: SELECT 1
         w: RPUSH key swapped
         w: SWAPDB 0 1
         a reads: => swapped
         a reads: => behind
         w: SELECT 0
         a blocks: BLPOP key key 0
         w: RPUSH other renamed
         w: RENAME other key
         a reads: => renamed
         a blocks: BRPOP key 0
         w: EVAL `redis.call('RPUSH', 'key', 1) return redis.call('RPUSH', 'key', 2)` 0 => :2
         a reads:
         a blocks: BLMOVE first second LEFT LEFT 0
         b blocks: BLPOP second 0
         w: RPUSH first chained
         a reads:
         b reads: => chained
         w: SET second string
         a blocks: BLMOVE first second LEFT LEFT 0
         w: RPUSH first kept
         a reads: => WRONGTYPE
         w: LRANGE first 0 -1 => kept",
    );
}

#[test]
fn streams_serve_every_reader_and_one_consumer_of_a_group() {
    compare_in_both_protocols(
        &[],
        "a expects: HELLO ? => proto
         w: XGROUP CREATE stream group $ MKSTREAM
         a blocks: XREAD BLOCK 0 STREAMS stream $
         b blocks: XREAD BLOCK 0 STREAMS other stream $ $
         c blocks: XREADGROUP GROUP group c BLOCK 0 STREAMS stream >
         d blocks: XREADGROUP GROUP group d BLOCK 0 STREAMS stream >
         w: XADD stream 1-1 field first
         w: XADD stream 2-1 field second
         a reads: => first
         b reads: => first
         c reads: => first
         d reads: => second
         c blocks: XREADGROUP GROUP group c BLOCK 0 STREAMS stream >
         w: XGROUP DESTROY stream group
         c reads: => NOGROUP
         w: XGROUP CREATE stream group $
         c blocks: XREADGROUP GROUP group c BLOCK 0 STREAMS stream >
         w: DEL stream
         c reads:",
    );
}

#[test]
fn what_a_blocked_consumer_was_served_is_the_same_after_a_crash() {
    let mut server = server(Kind::Perdure, &[("appendonly", "yes")]).started();
    play(
        &server,
        "w: XGROUP CREATE stream acking $ MKSTREAM
         w: XGROUP CREATE stream pending $
         w: XGROUP CREATE stream careless $
         a blocks: XREADGROUP GROUP acking a BLOCK 0 STREAMS stream >
         b blocks: XREADGROUP GROUP pending b BLOCK 0 STREAMS stream >
         c blocks: XREADGROUP GROUP careless c NOACK BLOCK 0 STREAMS stream >
         w: XADD stream 1-1 field value
         a reads: => value
         b reads: => value
         c reads: => value
         a: XACK stream acking 1-1 => :1
         w: XADD stream 2-1 field unread",
    );
    let (groups, content) = (server.client().run("XINFO GROUPS stream"), server.content());
    server.crash_and_restart();
    assert_eq!(server.client().run("XINFO GROUPS stream"), groups);
    server.content().assert_same_as(&content, "after the crash");
}

#[test]
fn client_unblock_and_kill() {
    compare(
        &[],
        "a: CLIENT ID
         w: CLIENT UNBLOCK $a => :0
         a blocks: BLPOP key 0
         w: CLIENT UNBLOCK $a NOSUCH
         w: CLIENT UNBLOCK $a => :1
         a reads: => null
         a blocks: XREAD BLOCK 0 STREAMS key $
         w: CLIENT UNBLOCK $a ERROR
         a reads: => UNBLOCKED
         a blocks: BLMOVE key target LEFT LEFT 0
         w: CLIENT UNBLOCK $a TIMEOUT
         a reads:
         w: CLIENT UNBLOCK 99999
         w: CLIENT UNBLOCK x
         a blocks: BLPOP key 0
         w: CLIENT KILL ID $a
         a reads: => closed
         w: RPUSH key kept
         w: LLEN key => :1",
    );
}

#[test]
fn a_client_that_hung_up_takes_no_element() {
    for wait in ["BLPOP key 0", "BLPOP key 1000"] {
        let servers = both(&[]);
        compare_on(&servers, &format!("a blocks: {wait}"));
        compare_on(&servers, "w awaits: INFO clients => blocked_clients:0\nw: RPUSH key 1\nw: LLEN key => :1");
    }
}

#[test]
fn a_pause_of_writes_lets_reads_through() {
    compare(
        &[],
        "a: CLIENT ID
         w: CLIENT PAUSE -1
         w: CLIENT PAUSE 10 NOSUCH
         b: MULTI
         b: RPUSH list b => QUEUED
         w: CLIENT PAUSE 600000 WRITE
         a blocks: RPUSH list a
         b blocks: EXEC
         c blocks: EVAL `return redis.call('RPUSH', 'list', 'c')` 0
         d blocks: PUBLISH news 1
         w: EVAL_RO `return redis.call('LLEN', 'list')` 0 => :0
         w: EVAL `#!lua flags=no-writes\\nreturn 1` 0 => :1
         w: CLIENT UNBLOCK $a
         w: CLIENT UNPAUSE
         a reads:
         b reads:
         c reads:
         d reads:
         w: LRANGE list 0 -1",
    );
}

#[test]
fn a_pause_of_all_commands_ends_by_itself() {
    let server = server(Kind::Perdure, &[]).started();
    let started = Instant::now();
    play(&server, "a: CLIENT PAUSE 300 => +OK\nb: GET key => null");
    assert!(started.elapsed() >= Duration::from_millis(299));
}
