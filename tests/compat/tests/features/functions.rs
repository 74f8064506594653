//! Function libraries, which are part of the data set.

use perdure_harness::{Kind, Reply, Server};

use crate::dialogue::{both, compare_in_both_protocols, play, server};

const LOAD: &str = "\
    a: FUNCTION LOAD `#!lua name=old\\nredis.register_function('old', function() return 0 end)` => old
    a: FUNCTION FLUSH
    a: FUNCTION LOAD `#!lua name=gone\\nredis.register_function('gone', function() return 0 end)` => gone
    a: FUNCTION LOAD `#!lua name=kept\\nredis.register_function('add', function() return 0 end)` => kept
    a: FUNCTION LOAD REPLACE `#!lua name=kept\\n\
        redis.register_function('add', function(keys, args) return redis.call('INCRBY', keys[1], args[1]) end)`
    a: FUNCTION DELETE gone => +OK
    a: FLUSHALL
    a: FCALL add 1 count 5 => :5\n";

const CHECK: &str = "\
    a: FCALL add 1 count 2 => :7
    a: FCALL gone 0 => not found
    a: FCALL old 0 => not found";

/// The options and the last step for each way of storing a data set.
const WAYS: [(&[(&str, &str)], &str); 4] = [
    (&[], "a: SAVE => +OK"),
    (&[("appendonly", "yes")], ""),
    (&[("appendonly", "yes")], REWRITE),
    (&[("appendonly", "yes"), ("aof-use-rdb-preamble", "no")], REWRITE),
];
const REWRITE: &str = "a: BGREWRITEAOF => +Background";

fn survives(writer: Kind, reader: Kind) {
    for (options, last_step) in WAYS {
        let mut server = server(writer, options).started();
        play(&server, &format!("{LOAD}{last_step}"));
        server.client().wait_for_background_jobs();
        server.set_kind(reader);
        server.crash_and_restart();
        play(&server, CHECK);
    }
}

#[test]
fn they_survive_a_crash_in_a_snapshot_in_the_log_and_in_both_forms_of_base() {
    survives(Kind::Perdure, Kind::Perdure);
}

#[test]
fn they_go_to_valkey_in_our_files() {
    survives(Kind::Perdure, Kind::Valkey);
}

#[test]
fn they_come_from_valkey_in_its_files() {
    survives(Kind::Valkey, Kind::Perdure);
}

#[test]
fn a_dump_goes_both_ways_and_its_restore_is_logged() {
    let copy = |from: &Server, to: &mut Server| {
        play(from, LOAD);
        let payload = from.client().run("FUNCTION DUMP");
        let restore = |policy: &[u8]| to.client().call(&[b"FUNCTION", b"RESTORE".as_slice(), payload.bytes(), policy]);
        assert_eq!(restore(b"FLUSH"), Reply::ok());
        assert!(restore(b"APPEND").is_error());
        assert_eq!(restore(b"REPLACE"), Reply::ok());
        to.crash_and_restart();
        play(to, &format!("a: SET count 5\n{CHECK}"));
    };
    let [mut ours, mut theirs] = both(&[("appendonly", "yes")]);
    copy(&theirs, &mut ours);
    copy(&ours, &mut theirs);
}

#[test]
fn replies_and_refusals() {
    let steps = "a expects: HELLO ? => proto
         a: FUNCTION LIST WITHCODE
         a: FUNCTION LIST LIBRARYNAME no*
         a: FUNCTION STATS
         a: FCALL_RO add 1 count 1
         a: FCALL add 2 count
         a: FCALL add 1 count many
         a: FUNCTION LOAD `#!lua name=kept\\nredis.register_function('other', function() end)`
         a: FUNCTION LOAD `#!lua name=other\\nredis.register_function('add', function() end)`
         a: FUNCTION LOAD `#!lua name=other\\nreturn 1`
         a: FUNCTION LOAD `#!lua name=other\\nredis.call('SET', 'key', 1)`
         a: FUNCTION LOAD `#!nosuch name=other\\n`
         a: FUNCTION LOAD `return 1`
         a: FUNCTION DELETE other
         a: FUNCTION RESTORE junk
         a: FUNCTION KILL
         a: FUNCTION LOAD `#!lua name=reader\\nredis.register_function{function_name='peek', description='Reads', \
             flags={'no-writes'}, callback=function(keys) return redis.call('GET', keys[1]) end}`
         a: FCALL_RO peek 1 count => 5
         a: FUNCTION LIST LIBRARYNAME reader";
    compare_in_both_protocols(&[], &format!("{LOAD}{steps}"));
}
