//! The logs of Redis 6 and Redis 8: each command has the effect that it had there, or the start is refused.

use std::fs;

use perdure_harness::{Kind, Reply, Server, encode};

use crate::setup::{assert_refused, logging_server};

fn writer(major: u8) -> Server {
    Server::redis(major).with("save", "").with("appendonly", "yes").with("appendfsync", "always")
}

#[test]
fn the_scripts_in_a_log_of_redis_6_have_the_effects_that_they_had() {
    let mut redis = writer(6).with("lua-replicate-commands", "no").started();
    let mut client = redis.client();
    let loaded = client.call(&["SCRIPT", "LOAD", "return redis.call('incrby', KEYS[1], ARGV[1])"]).text();
    client.run(&format!("EVALSHA {} 1 count 5", loaded.to_uppercase()));
    client.run("MULTI");
    client.run(&format!("EVALSHA {loaded} 1 count 7"));
    client.run("EXEC");
    let random = "redis.call('rpush', 'random', math.random(1000000), math.random(1000000))";
    for script in [
        random,
        random,
        "for i = 1, 600 do redis.call('sadd', 's', 'm' .. i) end redis.call('rpush', 'l', unpack(redis.call('smembers', 's')))",
        "redis.call('incr', 'count') redis.pcall('lpush', 'count', 1) redis.call('incr', 'count')",
        "redis.call('incr', 'count') redis.call('lpush', 'count', 1) redis.call('set', 'never', 1)",
        "redis.call('publish', 'c', 'm') redis.call('select', 2) redis.call('set', 'j', cjson.encode({1})) return redis.call('time')",
    ] {
        client.call(&["EVAL", script, "0"]);
    }
    client.run("SCRIPT FLUSH");
    assert_eq!(client.run("INCR count"), Reply::Integer(16));
    client.run("SAVE");
    redis.stop();
    let expected = Server::new(Kind::Valkey).with_copy_of(redis.dir()).started().content();
    fs::remove_file(redis.dir().join("dump.rdb")).unwrap();
    assert_eq!(fs::read_to_string(redis.dir().join("appendonly.aof")).unwrap().matches("EVAL").count(), 8);

    let mut server = Server::new(Kind::Perdure).with_copy_of(redis.dir()).started();
    server.content().assert_same_as(&expected, "the first start");
    server.crash_and_restart();
    server.content().assert_same_as(&expected, "the second start");
}

#[test]
fn a_command_or_a_script_that_fails_only_here_stops_the_start() {
    let missing = "0".repeat(40);
    for (command, cause) in [
        (&["LPUSH", "a", "x"][..], "WRONGTYPE"),
        (&["HSETEX", "h", "FIELDS", "2", "f", "v"], "numfields"),
        (&["XCLAIM", "s", "g", "c", "0", "1-1"], "NOGROUP"),
        (&["EVALSHA", &missing, "0"], "its script is not in the log"),
        (&["EVAL", "redis.pcall('json.set', 'j', '.', '1')", "0"], "calls json.set"),
        (&["EVAL", "print(1) redis.call('incr', 'a')", "0"], "'print'"),
        (&["EVAL", "(", "0"], "compiling"),
    ] {
        let (mut server, first) = (logging_server(), encode(&["SET", "a", "1"]));
        fs::write(server.dir().join("appendonly.aof"), [first.clone(), encode(command)].concat()).unwrap();
        let place = format!("appendonly.aof: at byte offset {} it has the command {},", first.len(), command[0]);
        assert_refused(&mut server, &[&place, cause]);
    }
}

#[test]
fn a_log_of_redis_8_loads_whole_or_not_at_all() {
    let redis = writer(8).started();
    let mut client = redis.client();
    client.run("HSETEX k FIELDS 1 f v EX 900");
    let expiry = "HPEXPIRETIME k FIELDS 1 f";
    let server = logging_server().with_copy_of(redis.dir()).started();
    assert_eq!(server.client().run("HGET k f"), Reply::bulk("v"));
    assert_eq!(server.client().run(expiry), client.run(expiry));

    client.run("XADD s 1 f v");
    client.run("XTRIM s MAXLEN 0 DELREF");
    assert_refused(&mut logging_server().with_copy_of(redis.dir()), &["incr.aof: at byte offset", "XTRIM"]);
}
