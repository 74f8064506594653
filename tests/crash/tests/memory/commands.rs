//! A short command that would allocate past the limit is refused, and changes nothing.

use perdure_harness::{Kind, Server, encode};

use crate::pod::{MB, Sink, add, assert_alive, fill_to, pod, send_all, value};

#[test]
fn commands_that_multiply_their_data_are_refused_when_the_result_cannot_fit() {
    for (kind, commands) in [
        (
            "string",
            &[
                "COPY string copy",
                "BITOP NOT copy string",
                "DUMP string",
                "SETRANGE new 400000000 x",
                "SETBIT string 4000000000 1",
                "LCS filler:1 filler:2",
            ][..],
        ),
        ("list", &["COPY list copy", "SORT list ALPHA", "SORT list BY nosort STORE copy", "DUMP list"]),
        ("hash", &["COPY hash copy", "HRANDFIELD hash -10000000 WITHVALUES", "HSCAN hash 0 COUNT 10000000"]),
        (
            "set",
            &["SUNION set set", "SDIFFSTORE copy set", "SINTER set set", "SPOP set 199999", "ZUNIONSTORE copy 1 set"],
        ),
        (
            "zset",
            &[
                "ZRANGESTORE copy zset 0 -1",
                "ZUNION 2 zset zset",
                "ZINTERSTORE copy 1 zset",
                "ZPOPMAX zset 199999",
                "GEOSEARCHSTORE copy zset FROMLONLAT -180 -85 BYRADIUS 9000 km",
            ],
        ),
        ("stream", &["XREADGROUP GROUP group reader STREAMS stream >"]),
    ] {
        let Some(server) = pod(128 * MB).map(Server::started) else { return };
        let mut client = server.client();
        let (elements, bytes) = if kind == "string" { (400, 100_000) } else { (200_000, 200) };
        add(&mut client, kind, elements, bytes);
        client.ask("XGROUP CREATE stream group 0");
        fill_to(&mut client, 94 * MB);
        let changes = client.info_number("master_repl_offset");
        for command in commands {
            let reply = Sink::to(server.port()).unwrap().call(&command.split(' ').collect::<Vec<_>>());
            assert!(matches!(&reply, Ok(Err(error)) if error.starts_with("OOM")), "{command}: {reply:?}");
        }
        assert_eq!(client.info_number("master_repl_offset"), changes, "{kind}");
        assert_alive(&server);
    }
}

#[test]
fn a_message_for_many_patterns_and_a_sort_that_gets_a_long_string_are_not_copied_past_the_limit() {
    let Some(server) = pod(128 * MB).map(Server::started) else { return };
    let (mut client, mut listener) = (server.client(), Sink::to(server.port()).unwrap());
    (1..=300).for_each(|stars| _ = listener.call(&["PSUBSCRIBE", &"*".repeat(stars)]).unwrap());
    assert_eq!(client.call(&["PUBLISH", "news", &value(0, MB)]).integer(), 300);
    client.run("SETRANGE long 80000000 x");
    client.run("RPUSH names long");
    assert!(client.ask("SORT names BY nosort GET *").is_error_starting("OOM"));
    assert_alive(&server);
}

#[test]
fn a_small_payload_that_restores_to_more_than_is_left_is_refused() {
    let Some(server) = pod(128 * MB).map(Server::started) else { return };
    let roomy = Server::new(Kind::Perdure).started();
    roomy.client().run("SETRANGE zeros 150000000 x");
    let payload = roomy.client().run("DUMP zeros");
    assert!(server.client().call(&[&b"RESTORE"[..], b"zeros", b"0", payload.bytes()]).is_error_starting("OOM"));
    assert_alive(&server);
}

#[test]
fn scripts_that_allocate_or_write_without_end_fail_and_the_server_starts_again() {
    let Some(mut server) = pod(128 * MB).map(Server::started) else { return };
    for script in [
        "return #string.rep('x', 500000000)",
        "local all = {} for i = 1, 1e9 do all[i] = {i} end",
        "local text, all = string.rep('x', 1000000), {} for i = 1, 1000 do all[i] = text end return #cjson.encode(all)",
        "local text = string.rep('x', 10000) for i = 1, 1e9 do redis.call('SET', 'one', text) end",
        "local text = string.rep('x', 10000) for i = 1, 1e9 do redis.call('SET', i, text) end",
        "for i = 1, 1e9 do redis.call('SETRANGE', 'long' .. i, 1000000, 'x') end",
    ] {
        let reply = server.client().call(&["EVAL", script, "0"]);
        assert!(reply.is_error() && format!("{reply:?}").contains("memory"), "{script}: {reply:?}");
    }
    let keys = server.client().run("DBSIZE");
    server.crash_and_restart();
    assert_eq!(server.client().run("DBSIZE"), keys);
    assert_alive(&server);
}

#[test]
fn a_wide_write_to_a_shared_collection_waits_for_the_snapshot_instead_of_copying_all_of_it() {
    let Some(server) = pod(128 * MB).map(|pod| pod.with("aof-rewrite-max-bandwidth", "100kb").started()) else {
        return;
    };
    let mut client = server.client();
    add(&mut client, "hash", 70_000, 1000);
    let wide = |first: usize| {
        let pairs = (first..first + 1000).flat_map(|number| [format!("f{number}"), value(0, 10)]);
        ["HSET".to_owned(), "hash".to_owned()].into_iter().chain(pairs).collect::<Vec<_>>()
    };
    client.wait_for_background_jobs();
    client.run("BGREWRITEAOF");
    assert_eq!(send_all(&mut client, [wide(0)].into_iter()), 0);
    client.set_config("aof-rewrite-max-bandwidth", "0");
    client.wait_for_background_jobs();
    client.set_config("aof-rewrite-max-bandwidth", "100kb");
    client.run("BGREWRITEAOF");
    let singles = (0..1000).map(|number| encode(&["HDEL", "hash", &format!("f{number}")])).collect::<Vec<_>>();
    client.send(&[encode(&["MULTI"]), singles.concat(), encode(&["EXEC"])].concat());
    assert!((0..1002).all(|_| !client.read().is_error()));
    assert_eq!(client.run("HLEN hash").integer(), 69_000);
    assert_alive(&server);
}
