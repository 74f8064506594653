//! Streams, where comparing replies with another server shows nothing: effects, waits, time, and the command form.

use perdure_store::keyspace::Interest;
use std::time::Duration;

use perdure_formats::resp::write_command;
use perdure_store::keyspace::Clock;
use perdure_store::types::{Collection, Stream};
use proptest::prelude::*;

use crate::session::{START, Session};

/// Five entries in nodes of two. Consumer `c` holds the first three, of which the second is deleted.
fn small_stream() -> Session {
    let mut session = Session::new();
    session.limits.stream_node_entries = 2;
    (1..=5).for_each(|id| drop(session.run(&format!("XADD s {id} f v"))));
    for line in ["XGROUP CREATE s g 0", "XREADGROUP GROUP g c COUNT 3 STREAMS s >", "XDEL s 2"] {
        session.run(line);
    }
    session.take_log();
    session.keyspace.observe(Interest { changes: true, ..Interest::default() });
    session.clock = Clock::Live(START + 100);
    session
}

#[test]
fn writes_log_their_outcome_and_announce_their_events() {
    let claim = |rest: &str| format!("XCLAIM s g {rest} FORCE JUSTID");
    let position = "XGROUP SETID s g 5-0 ENTRIESREAD 5";
    let cases = [
        ("XADD s * a b", "XADD s 1000100-0 a b".to_owned(), "xadd:s"),
        ("XADD s MINID ~ 4 LIMIT 9 5-* a b", "XADD s MAXLEN 4 5-1 a b".into(), "xadd:s xtrim:s"),
        ("XADD none NOMKSTREAM * a b", String::new(), ""),
        ("XTRIM s MAXLEN ~ 2", "XTRIM s MAXLEN 3".into(), "xtrim:s"),
        ("XTRIM s MAXLEN 4", String::new(), ""),
        ("XREADGROUP GROUP g c STREAMS s >", claim("c 0 4-0 5-0 TIME 1000100 RETRYCOUNT 1") + "; " + position, ""),
        ("XREADGROUP GROUP g c NOACK STREAMS s >", position.into(), ""),
        ("XREADGROUP GROUP g c STREAMS s 0", claim("c 0 1-0 3-0 TIME 1000100 RETRYCOUNT 2"), ""),
        ("XREADGROUP GROUP g d STREAMS s 0", "XGROUP CREATECONSUMER s g d".into(), "xgroup-createconsumer:s"),
        ("XCLAIM s g c 101 1", String::new(), ""),
        ("XCLAIM s g c 100 1 IDLE 7 JUSTID", claim("c 0 1-0 TIME 1000093 RETRYCOUNT 1"), ""),
        ("XCLAIM s g c 0 9 LASTID 4", "XGROUP SETID s g 4-0 ENTRIESREAD 3".into(), ""),
        ("XAUTOCLAIM s g c 100 2", claim("c 0 3-0 TIME 1000100 RETRYCOUNT 2") + "; XACK s g 2-0", ""),
        ("XGROUP CREATE t g 0 MKSTREAM", "XGROUP CREATE t g 0 MKSTREAM".into(), "new:t xgroup-create:t"),
        ("XGROUP CREATE s h 0 MKSTREAM", "XGROUP CREATE s h 0 MKSTREAM".into(), "xgroup-create:s"),
        ("XACK s g 1", "XACK s g 1".into(), ""),
        ("XACK s g 4", String::new(), ""),
    ];
    for (line, effect, events) in cases {
        let mut session = small_stream();
        let changes = session.keyspace.change_count();
        session.run(line);
        assert_eq!(session.keyspace.change_count() > changes, !effect.is_empty(), "{line}");
        assert_eq!((session.logged(), session.events()), (effect, events.into()), "{line}");
    }
}

#[test]
fn a_waiting_read_keeps_the_meaning_of_its_dollar() {
    let mut session = small_stream();
    assert_eq!(session.run("XREAD BLOCK 30 STREAMS s none $ $"), "*-1");
    let wait = session.wait.take().expect("a wait");
    assert_eq!((wait.keys.join(&b' '), wait.timeout), (b"s none".to_vec(), Some(Duration::from_millis(30))));
    let retry = String::from_utf8(wait.retry_as.expect("another call").join(&b' ')).unwrap();
    session.run("XADD s 6 a b");
    assert_eq!(session.run(&retry), "*1 *2 s *1 *2 6-0 *2 a b");
    assert!(session.wait.is_none());
}

#[test]
fn a_group_that_was_served_after_waiting_is_the_same_after_a_replay() {
    for read in ["XREADGROUP GROUP g c BLOCK 0 STREAMS s >", "XREADGROUP GROUP g c BLOCK 0 NOACK STREAMS s >"] {
        let mut session = Session::new();
        session.run("XGROUP CREATE s g $ MKSTREAM");
        assert_eq!(session.run(read), "*-1");
        assert!(session.wait.take().is_some_and(|wait| wait.timeout.is_none()));
        for line in ["XADD s 1 a b", read, "XACK s g 1", "XADD s 2 a b"] {
            session.run(line);
        }
        let groups = "*1 *12 name g consumers :1 pending :0 last-delivered-id 1-0 entries-read :1 lag :1";
        assert_eq!(session.run("XINFO GROUPS s"), groups);
        assert_eq!(Session::replaying(&session.take_log()).run("XINFO GROUPS s"), groups);
    }
}

#[test]
fn a_replay_takes_what_redis_logs_and_refuses_what_it_cannot_repeat() {
    let mut session = small_stream();
    session.clock = Clock::Replay(0);
    for (line, reply) in [
        ("XADD s MAXLEN = 3 LIMIT 1 6-0 a b", "6-0"),
        ("XTRIM s KEEPREF MAXLEN = 2", ":1"),
        ("XCLAIM s g c 0 6-0 TIME 77 RETRYCOUNT 4 FORCE JUSTID LASTID 6-0", "*1 6-0"),
        ("XADD s ACKED MAXLEN 1 7-0 a b", "-ERR syntax error"),
    ] {
        assert_eq!(session.run(line), reply, "{line}");
    }
    session.clock = Clock::Live(100);
    assert_eq!(session.run("XPENDING s g 6 + 1"), "*1 *4 6-0 c :23 :4");
}

const WRITES: &str = "XADD s [0-9]-\\* [ab] [0-9]\
    |XADD s (MAXLEN|MINID) [=~] [0-9] [0-9]-\\* a b\
    |XDEL s [0-9]-[01]\
    |XTRIM s MAXLEN [0-3]\
    |XSETID s [0-9]( ENTRIESADDED [1-3]0)?( MAXDELETEDID [0-9])?\
    |XGROUP (CREATE s [gh] [0-9$] MKSTREAM|SETID s [gh] [0-9$]|DELCONSUMER s [gh] [cd])\
    |XREADGROUP GROUP [gh] [cd] COUNT [1-3]( NOACK)? STREAMS s [>0]\
    |XCLAIM s [gh] [cd] [05] [0-9] [0-9]-1( FORCE)?( IDLE 3)?( LASTID [0-9])?\
    |XAUTOCLAIM s [gh] [cd] [05] [0-9] COUNT [12]\
    |XACK s [gh] [0-9]";

fn write() -> impl Strategy<Value = String> {
    prop::string::string_regex(WRITES).expect("a valid pattern")
}

/// All that a client can learn of the stream, but for the layout of its nodes and the times of its consumers.
fn observe(session: &mut Session) -> Vec<String> {
    session.clock = Clock::Live(2 * START);
    let mut replies = Vec::new();
    for line in ["XRANGE s - +", "XINFO GROUPS s", "XPENDING s g - + 999", "XPENDING s h - + 999"] {
        replies.push(session.run(line));
    }
    replies.extend(session.run("XINFO STREAM s").split("last-generated-id").skip(1).map(str::to_owned));
    replies
}

proptest! {
    #[test]
    fn the_log_and_the_command_form_both_rebuild_a_stream(lines in prop::collection::vec(write(), 0..80)) {
        let mut session = Session::new();
        session.limits.stream_node_entries = 3;
        session.run("XGROUP CREATE s g 0 MKSTREAM");
        for (line, now) in lines.iter().zip(START..) {
            session.clock = Clock::Live(now);
            session.run(line);
        }
        let stream = session.keyspace.table(0).get(b"s").and_then(|entry| Stream::of(entry.object()?)).unwrap();
        let mut command_form = Vec::new();
        stream.freeze().commands(b"s", |args| {
            write_command(&mut command_form, args);
            Ok::<_, TestCaseError>(())
        })?;
        for log in [session.take_log(), command_form] {
            let mut copy = Session::replaying(&log);
            prop_assert_eq!(observe(&mut copy), observe(&mut session));
            prop_assert_eq!(copy.digest(), session.digest());
        }
    }
}
