//! A replica applies each of its primary's writes, or stops before it.

use perdure_compat_tests::Workload;
use perdure_harness::{Random, Reply, Server, wait_for};
use perdure_replication_tests::{catch_up, logging, offset, replica_of, syncs};

fn redis_8() -> Server {
    Server::redis(8).with("save", "").with("repl-diskless-sync-delay", "0")
}

#[test]
fn the_options_that_redis_8_takes_after_the_fields_have_their_effect() {
    let primary = redis_8().started();
    let mut replica = replica_of(primary.port(), logging());
    let mut client = primary.client();
    for command in [
        "HSETEX k FIELDS 1 a 1 EX 900",
        "HSETEX k FNX FIELDS 2 b 2 c EX PX 800000",
        "HSETEX k FIELDS 1 a 3 KEEPTTL FXX",
        "HEXPIRE k 1000 FIELDS 1 b GT",
        "HSET k d 4",
        "HPEXPIRE k 700000 FIELDS 2 c d NX",
    ] {
        client.run(command);
    }
    assert_eq!(client.run("WAIT 1 0"), Reply::Integer(1));
    let fields = |server: &Server| {
        ["HMGET k a b c d", "HPEXPIRETIME k FIELDS 4 a b c d"].map(|command| server.client().run(command))
    };
    assert_eq!((fields(&replica), syncs(&primary)), (fields(&primary), (1, 0)));
    replica.kill();
    assert_eq!(fields(&logging().with_copy_of(replica.dir()).started()), fields(&primary));
}

#[test]
fn a_write_that_fails_here_ends_the_link_and_counts_only_after_a_full_sync() {
    let primary = redis_8().started();
    let replica = replica_of(primary.port(), logging().with("replica-read-only", "no"));
    let mut client = primary.client();
    client.set_config("repl-ping-replica-period", "3600");
    client.run("SET first 1");
    catch_up(&replica, &primary);
    replica.client().run("SET list text");
    // It keeps the next full sync from starting.
    client.set_config("repl-diskless-sync-delay", "3600");
    let place = offset(&primary);
    client.run("RPUSH list a");
    let error = || replica.client().info("replication").remove("master_link_error").filter(|text| !text.is_empty());
    let error = wait_for("the link is down", error);
    assert!(error.contains(&format!("RPUSH, at offset {place},")) && error.contains("WRONGTYPE"), "{error}");
    assert_eq!(client.run("WAIT 1 50"), Reply::Integer(0));

    client.set_config("repl-diskless-sync-delay", "0");
    catch_up(&replica, &primary);
    assert_eq!(replica.client().run("LRANGE list 0 -1"), Reply::Array(vec![Reply::bulk("a")]));
}

#[test]
fn no_write_that_redis_8_shares_with_redis_7_is_refused() {
    let primary = redis_8().started();
    let (replica, twin) = (replica_of(primary.port(), logging()), replica_of(primary.port(), redis_8()));
    Workload::portable(Random::from_env()).run(&mut primary.client(), 3000);
    [&replica, &twin].into_iter().for_each(|replica| catch_up(replica, &primary));
    assert_eq!(syncs(&primary), (2, 0), "{}", replica.log());
    replica.content().without_times().assert_same_as(&twin.content().without_times(), "the replica");
}
