//! Scripts in the server: their replies, their place in the log, and stopping them.

use std::fs;
use std::path::PathBuf;
use std::thread;

use perdure_harness::{Kind, Reply, Server, wait_until};

use crate::dialogue::{compare, compare_in_both_protocols, play, server};

const IMPATIENT: (&str, &str) = ("busy-reply-threshold", "10");

fn logging_server() -> Server {
    server(Kind::Perdure, &[("appendonly", "yes"), IMPATIENT]).started()
}

fn increment(server: &Server) -> PathBuf {
    server.dir().join("appendonlydir/appendonly.aof.1.incr.aof")
}

#[test]
fn values_cross_between_lua_and_both_protocols() {
    compare_in_both_protocols(
        &[],
        "a expects: HELLO ? => proto
         a: EVAL `return {KEYS, ARGV, 3.9, true, false, 'last', nil, 'unseen'}` 1 key one two
         a: EVAL `return {redis.status_reply('FINE'), redis.error_reply('BAD thing'), {double=1.5}, {map={a=1}}}` 0
         a: HSET hash field 1
         a: EVAL `return {redis.call('HGETALL', 'hash'), redis.call('GET', 'absent'), redis.call('SET', 'k', 1.5)}` 0
         a: EVAL `redis.setresp(3) return {redis.call('HGETALL', 'hash'), true, redis.call('GET', 'absent')}` 0
         a: EVAL `return cjson.encode(cmsgpack.unpack(cmsgpack.pack(cjson.decode(ARGV[1]))))` 0 [1,[true],2.5]
         a: EVAL `return {struct.pack('>I2', 258), bit.bxor(5, 1), redis.sha1hex('')}` 0
         a: EVAL `redis.call('SELECT', 1) return redis.call('EXISTS', 'hash')` 0 => :0
         a: EXISTS hash => :1",
    );
}

#[test]
fn errors_and_refusals() {
    compare(
        &[],
        "a: EVAL `return 1` -1
         a: EVAL `return 1` 2 key
         a: EVAL `return (` 0
         a: EVAL `redis.call('SET', 'key', 'kept') return redis.call('INCR', 'key')` 0
         a: GET key => kept
         a: EVAL `return redis.pcall('LPOP', 'key')` 0
         a: EVAL `return redis.call('NOSUCH')` 0
         a: EVAL `return redis.call('GET')` 0
         a expects: EVAL `return redis.call('MULTI')` 0 => command is not allowed from script
         a expects: EVAL `return redis.call('SUBSCRIBE', 'news')` 0 => command is not allowed from script
         a expects: EVAL `return redis.call('EVAL', 'return 1', 0)` 0 => command is not allowed from script
         a expects: EVAL `return redis.call('CONFIG', 'GET', 'dir')` 0 => command is not allowed from script
         a: EVAL `global = 1` 0
         a: EVAL `return io` 0
         a: EVAL_RO `return redis.call('DEL', 'key')` 0
         a: EVAL `#!lua flags=no-writes\\nreturn redis.call('DEL', 'key')` 0
         a: EVAL `#!lua flags=nosuch\\nreturn 1` 0
         a: CONFIG SET maxmemory 1
         a: EVAL `return redis.call('SET', 'key', 1)` 0 => OOM
         a: EVAL `return redis.call('GET', 'key')` 0 => kept
         a: EVAL `#!lua\\nreturn 1` 0 => OOM
         a: EVAL `#!lua flags=allow-oom\\nreturn redis.call('SET', 'key', 1)` 0 => +OK
         a: EVAL `redis.call('DEL', 'key') return redis.call('SET', 'key', 2)` 0 => +OK",
    );
}

#[test]
fn the_script_cache() {
    let steps = "a: EVALSHA DIGEST 0 => NOSCRIPT
         a: SCRIPT LOAD `return 1` => DIGEST
         b: EVALSHA DIGEST 0 => :1
         b: EVALSHA_RO DIGEST 0
         b: SCRIPT EXISTS DIGEST other
         b: SCRIPT SHOW DIGEST
         a: SCRIPT FLUSH NOSUCH
         a: SCRIPT FLUSH ASYNC
         b: SCRIPT EXISTS DIGEST => :0
         a: EVAL `return 1` 0
         b: EVALSHA DIGEST 0 => :1
         a: SCRIPT KILL => NOTBUSY";
    compare(&[], &steps.replace("DIGEST", "e0e1f9fabfc9d4800c877a703b823ac0578ff8db"));
}

#[test]
fn a_script_is_logged_by_its_effects() {
    let mut server = logging_server();
    play(
        &server,
        "a: SADD set 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16
         a: EVAL `redis.call('SET', 'time', redis.call('TIME')[2], 'EX', 1000) redis.call('SPOP', 'set', 8)` 0 => null
         a: EVAL `redis.call('SELECT', 2) redis.call('XADD', 'stream', '*', 'field', math.random(1e9))` 0 => null
         a: EVAL `redis.call('SET', 'before the error', 1) error('midway')` 0 => midway
         a: MULTI
         a: EVAL `redis.call('INCR', 'count') return redis.call('INCR', 'count')` 0
         a: INCR count
         a: EXEC => [:2, :3]",
    );
    let before = server.content();
    server.crash_and_restart();
    server.content().assert_same_as(&before, "after the crash");
    assert_eq!(before.len(), 5);
    assert!(!String::from_utf8_lossy(&fs::read(increment(&server)).unwrap()).contains("redis.call"));
}

#[test]
fn a_log_that_ends_inside_a_script_loads_none_of_it() {
    let mut server = logging_server();
    play(&server, "a: SET earlier 1\na: EVAL `redis.call('SET', 'first', 1) redis.call('SET', 'second', 1)` 0 => null");
    server.kill();
    let log = fs::read(increment(&server)).unwrap();
    let cut = log.windows(6).position(|window| window == b"second").unwrap();
    fs::write(increment(&server), &log[..cut]).unwrap();
    server.start();
    assert_eq!(server.client().run("KEYS *"), Reply::Array(vec![Reply::bulk("earlier")]));
}

#[test]
fn a_kill_leaves_every_acknowledged_script_and_no_part_of_another() {
    const SCRIPT: &str = "for i = 1, 50 do redis.call('RPUSH', 'list', i) end return redis.call('INCR', 'runs')";
    let mut server = logging_server();
    let runs = |server: &Server| server.client().run("INCRBY runs 0").integer();
    for _ in 0..4 {
        let (mut client, enough) = (server.client(), runs(&server) + 30);
        let replies = std::iter::from_fn(move || client.try_call(&["EVAL", SCRIPT, "0"]).ok());
        let writer = thread::spawn(|| replies.last().unwrap().integer());
        wait_until("more scripts have run", || runs(&server) > enough);
        server.crash_and_restart();
        assert!(runs(&server) >= writer.join().unwrap());
        assert_eq!(server.client().run("LLEN list").integer(), 50 * runs(&server));
    }
}

#[test]
fn a_long_script_makes_the_server_busy_until_it_is_killed() {
    compare(
        &[IMPATIENT],
        "t: MULTI
         t: SET key 1
         a sends: EVAL `while true do pcall(redis.call, 'GET', 'key') end` 0
         b awaits: PING => -BUSY
         b roughly: GET key => -BUSY
         t roughly: EXEC => -EXECABORT
         b roughly: SHUTDOWN => -BUSY
         b roughly: FUNCTION KILL => -BUSY
         b: SCRIPT KILL => +OK
         a reads: => killed
         a: EVAL `return redis.call('EXISTS', 'key')` 0 => :0
         a: FUNCTION LOAD `#!lua name=slow\\nredis.register_function('spin', function() while true do end end)`
         a sends: FCALL spin 0
         b awaits: PING => -BUSY
         b roughly: FUNCTION STATS
         b roughly: SCRIPT KILL => -BUSY
         b: FUNCTION KILL => +OK
         a reads: => killed",
    );
}

#[test]
fn a_script_that_has_written_ends_only_with_the_server_and_none_of_its_writes_survive() {
    for stop in ["b: SHUTDOWN NOSAVE => closed", ""] {
        let mut server = logging_server();
        let steps = "a: SET earlier 1
             a sends: EVAL `redis.call('DEL', 'earlier') redis.call('SET', 'partial', 1) while true do end` 0
             b awaits: PING => -BUSY
             b: SCRIPT KILL => -UNKILLABLE";
        play(&server, &format!("{steps}\n{stop}"));
        assert!(stop.is_empty() || server.process().wait_for_exit().success());
        server.crash_and_restart();
        assert_eq!(server.client().run("KEYS *"), Reply::Array(vec![Reply::bulk("earlier")]));
    }
}
