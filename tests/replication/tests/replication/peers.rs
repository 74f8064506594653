//! Redis and Valkey as our primary and as our replica, and Perdure on both sides.

use std::process::Command;

use perdure_compat_tests::Workload;
use perdure_harness::{Kind, NumberedWriters, Random, Reply, Server, tool, wait_until};
use perdure_replication_tests::{catch_up, fill, follow, logging, replica_of, server, syncs, wait_for_link};

/// A full sync, then the stream, then a broken link.
fn replicates(primary: Server, replica: Server, mut workload: Workload) {
    let (primary, replica) = (primary.started(), replica.started());
    let mut client = primary.client();
    workload.run(&mut client, 2000);
    replica.client().run(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    // Redis does not pass on all that it does, as when BITFIELD grows a key and then overflows. So we are compared
    // with a replica of its own kind, which begins at the same point.
    let twin = (primary.kind() != Kind::Perdure).then(|| replica_of(primary.port(), server(primary.kind())));
    twin.iter().for_each(|_| wait_for_link(&replica));
    let (mut compared, links) = (0, 1 + i64::from(twin.is_some()));
    for round in 0..4 {
        workload.run(&mut client, 1500);
        catch_up(&replica, &primary);
        twin.iter().for_each(|twin| catch_up(twin, &primary));
        let expected = twin.as_ref().unwrap_or(&primary).content();
        compared += expected.len();
        // Redis and Valkey stamp deliveries with their own clocks.
        let has_own_times = (primary.kind(), replica.kind()) != (Kind::Perdure, Kind::Perdure);
        let (found, expected) = match replica.content() {
            found if has_own_times => (found.without_times(), expected.without_times()),
            found => (found, expected),
        };
        found.assert_same_as(&expected, &format!("round {round}"));
        if round == 1 {
            assert_eq!(primary.client().run("CLIENT KILL TYPE replica"), Reply::Integer(links));
        }
    }
    assert!(compared > 30, "the workload left almost nothing to compare");
    assert_eq!(syncs(&primary), (links, links));
}

#[test]
fn perdure_follows_perdure() {
    replicates(logging(), logging(), Workload::for_one_server(Random::from_env()));
}

#[test]
fn perdure_follows_perdure_with_no_files() {
    replicates(server(Kind::Perdure), server(Kind::Perdure), Workload::for_one_server(Random::from_env()));
}

#[test]
fn perdure_follows_redis() {
    replicates(server(Kind::Redis), logging(), Workload::portable(Random::from_env()));
}

#[test]
fn perdure_follows_redis_that_syncs_from_disk() {
    replicates(server(Kind::Redis).with("repl-diskless-sync", "no"), logging(), Workload::portable(Random::from_env()));
}

#[test]
fn score_bounds_that_redis_lets_pass_have_their_effect_on_a_replica_and_after_its_restart() {
    let primary = server(Kind::Redis).started();
    let mut replica = replica_of(primary.port(), logging());
    let mut client = primary.client();
    for (index, bound) in [" 1", "( 2", "\t\n\x0b1", "1\0junk"].into_iter().enumerate() {
        let (key, copy) = (format!("key:{index}"), format!("copy:{index}"));
        client.run(&format!("ZADD {key} 1 a 2 b"));
        assert_eq!(client.call(&["ZRANGESTORE", &copy, &key, "-inf", bound, "BYSCORE"]), Reply::Integer(1));
        assert_eq!(client.call(&["ZREMRANGEBYSCORE", &key, "-inf", bound]), Reply::Integer(1));
    }
    catch_up(&replica, &primary);
    replica.content().assert_same_as(&primary.content(), "the replica");
    replica.kill();
    logging().with_copy_of(replica.dir()).started().content().assert_same_as(&primary.content(), "its log");
}

#[test]
fn hexadecimal_numbers_from_redis_have_their_effect_on_a_replica_and_after_its_restart() {
    let primary = server(Kind::Redis).started();
    let mut replica = replica_of(primary.port(), logging());
    let mut client = primary.client();
    for command in [
        // First, since Redis fails a SORT that follows a number out of range.
        "RPUSH numbers 0x10 17 0xf",
        "SORT numbers STORE sorted",
        "ZADD z 0x10 a -0X1.8p1 b 0x.8 c 0x1p-1074 d 0x1.00000000000008000001p0 e 0x0p99999999999999999999 f 0xA. g",
        "ZINCRBY z +0xfP-2 a",
        "ZUNIONSTORE weighted 1 z WEIGHTS 0x2",
        "ZRANGESTORE small z (0x1p-1080 0x1.1 BYSCORE",
        "ZREMRANGEBYSCORE weighted 0x20 0x1p99999",
        "GEOADD places 0xd 0x26 south 0xd.8 0x34.8 north",
        "GEOSEARCHSTORE near places FROMLONLAT 0xd 0x26.1 BYRADIUS 0x10 km",
        "GEOSEARCHSTORE boxed places FROMMEMBER north BYBOX 0x1 0x1 km",
    ] {
        assert_ne!(client.run(command), Reply::Integer(0), "{command} has no effect");
    }
    catch_up(&replica, &primary);
    replica.content().assert_same_as(&primary.content(), "the replica");
    let refusal = replica.client().ask("ZCOUNT z 0x0 0x10");
    assert!(refusal.is_error_starting("ERR min or max is not a float"), "a client gets Valkey's rules: {refusal:?}");
    replica.kill();
    logging().with_copy_of(replica.dir()).started().content().assert_same_as(&primary.content(), "its log");
}

#[test]
fn perdure_follows_valkey() {
    replicates(server(Kind::Valkey), logging(), Workload::for_one_server(Random::from_env()));
}

#[test]
fn redis_follows_perdure() {
    replicates(logging(), server(Kind::Redis), Workload::portable(Random::from_env()));
}

#[test]
fn valkey_follows_perdure() {
    replicates(logging(), server(Kind::Valkey), Workload::for_one_server(Random::from_env()));
}

#[test]
fn failover_changes_places_with_each_kind_and_back_without_a_full_sync() {
    for kind in [Kind::Perdure, Kind::Redis, Kind::Valkey] {
        let ours = logging().started();
        let theirs = replica_of(ours.port(), server(kind));
        for (old, new) in [(&ours, &theirs), (&theirs, &ours)] {
            let writers = NumberedWriters::start(old);
            writers.wait_for_more(50);
            let ledger = writers.finish();
            old.client().run(&format!("FAILOVER TO 127.0.0.1 {}", new.port()));
            wait_for_link(old);
            assert_eq!(old.client().info_field("master_failover_state"), "no-failover");
            assert_eq!(new.client().info_field("role"), "master");
            ledger.assert_kept_by(new);
            assert!(old.client().ask("SET a 1").is_error_starting("READONLY"));
        }
        assert_eq!((syncs(&ours), syncs(&theirs)), ((1, 1), (0, 1)), "{kind:?}");
    }
}

#[test]
fn wait_counts_replicas_of_each_kind_and_waitaof_those_that_have_synced() {
    let primary = logging().started();
    let _replicas = [logging(), server(Kind::Redis), server(Kind::Valkey).with("appendonly", "yes")]
        .map(|replica| replica_of(primary.port(), replica));
    let mut client = primary.client();
    client.run("SET a 1");
    assert_eq!(client.run("WAIT 3 0"), Reply::Integer(3));
    assert_eq!(client.run("WAIT 4 50"), Reply::Integer(3));
    assert_eq!(client.run("WAITAOF 1 2 0"), Reply::Array(vec![Reply::Integer(1), Reply::Integer(2)]));
}

#[test]
fn we_answer_the_waits_of_redis_and_valkey() {
    for kind in [Kind::Redis, Kind::Valkey] {
        let primary = server(kind).started();
        let mut replica = replica_of(primary.port(), logging());
        let mut client = primary.client();
        client.run("SET a 1");
        assert_eq!(client.run("WAIT 1 0"), Reply::Integer(1));
        if kind == Kind::Valkey {
            assert_eq!(client.run("WAITAOF 0 1 0"), Reply::Array(vec![Reply::Integer(0), Reply::Integer(1)]));
        }
        // The log now holds the primary's request for an acknowledgement, and must still load anywhere.
        replica.kill();
        let copy = server(kind).with("appendonly", "yes").with_copy_of(replica.dir()).started();
        assert_eq!(copy.client().run("GET a"), Reply::bulk("1"));
    }
}

#[test]
fn a_chain_carries_data_messages_and_functions_and_keeps_its_redis_alive() {
    let top = logging().with("repl-ping-replica-period", "1").started();
    let middle = replica_of(top.port(), logging());
    let bottom = replica_of(middle.port(), server(Kind::Redis));
    let mut listeners = [&middle, &bottom].map(|replica| replica.client());
    listeners.iter_mut().for_each(|listener| drop(listener.run("SUBSCRIBE news")));
    let mut client = top.client();
    let library = "#!lua name=lib\nredis.register_function{function_name='one', callback=function() return 1 end, \
                   flags={'no-writes'}}";
    assert_eq!(client.call(&["FUNCTION", "LOAD", library]), Reply::bulk("lib"));
    client.run("SET a 1");
    client.run("PUBLISH news hello");
    for (listener, replica) in listeners.iter_mut().zip([&middle, &bottom]) {
        assert_eq!(listener.read().into_items()[2], Reply::bulk("hello"));
        assert_eq!(replica.client().run("GET a"), Reply::bulk("1"));
        assert_eq!(replica.client().run("FCALL_RO one 0"), Reply::Integer(1));
    }
    let reached = bottom.client().info_number("master_repl_offset");
    wait_until("pings reach the bottom", || bottom.client().info_number("master_repl_offset") > reached + 14);
}

#[test]
fn a_redis_replica_resumes_from_our_promoted_replica() {
    let mut old = logging().started();
    let (new, redis) = (replica_of(old.port(), logging()), replica_of(old.port(), server(Kind::Redis)));
    fill(&mut old.client(), "before", 100);
    old.client().run("CLIENT PAUSE 600000 WRITE");
    catch_up(&new, &old);
    old.kill();
    new.client().run("REPLICAOF NO ONE");
    fill(&mut new.client(), "after", 100);
    follow(&redis, new.port());
    catch_up(&redis, &new);
    redis.content().assert_same_as(&new.content(), "the Redis replica");
    assert_eq!(syncs(&new), (0, 1));
}

#[test]
fn redis_cli_fetches_a_snapshot() {
    let primary = logging().started();
    fill(&mut primary.client(), "key", 2000);
    let copy = server(Kind::Redis);
    let mut fetch = Command::new(tool("redis-cli"));
    fetch.args(["-h", "127.0.0.1", "-p", &primary.port().to_string(), "--rdb"]).arg(copy.dir().join("dump.rdb"));
    let output = fetch.output().expect("redis-cli runs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    copy.started().content().assert_same_as(&primary.content(), "the fetched file");
}
