//! Writers at `maxmemory`: while deleted data is still being saved, and while the data changes its shape.

use perdure_harness::Server;

use crate::pod::{MB, add, assert_alive, pod, send_all, set, value};

#[test]
fn a_cache_that_is_emptied_during_a_capped_rewrite_takes_all_of_its_refill() {
    for (policy, removal) in [
        ("noeviction", "FLUSHALL"),
        ("allkeys-lru", "FLUSHALL ASYNC"),
        ("noeviction", "DEL hash"),
        ("allkeys-lru", "UNLINK string"),
        ("noeviction", "LTRIM list 0 0"),
    ] {
        let Some(server) = pod(128 * MB) else { return };
        let server = server.with("maxmemory-policy", policy).with("auto-aof-rewrite-percentage", "0").started();
        let mut client = server.client();
        match removal.split(' ').nth(1).filter(|word| *word != "ASYNC") {
            Some(kind) => add(&mut client, kind, 8500, 10_000),
            None => assert_eq!(send_all(&mut client, (0..8500).map(|number| set("old", number, 10_000))), 0),
        }
        client.set_config("aof-rewrite-max-bandwidth", "10kb");
        client.run("BGREWRITEAOF");
        client.run(removal);
        assert_eq!(send_all(&mut client, (0..8500).map(|number| set("new", number, 10_000))), 0, "{removal}");
        assert_eq!(client.info_number("evicted_keys"), 0, "{removal}");
        assert_alive(&server);
    }
}

fn evicting_pod() -> Option<Server> {
    pod(128 * MB).map(|pod| pod.with("maxmemory-policy", "allkeys-random").started())
}

#[track_caller]
fn assert_still_full(server: &Server) {
    assert_alive(server);
    let used = server.client().info_number("used_memory") as usize;
    assert!(used > 80 * MB, "only {used} bytes are left");
}

#[test]
fn values_that_change_their_size_at_maxmemory_stay_within_the_limit() {
    let Some(server) = evicting_pod() else { return };
    let mut client = server.client();
    for bytes in [5000, 12_000, 900, 40_000] {
        let writes = (0..120 * MB / bytes).map(|number| set(&bytes.to_string(), number, bytes));
        assert_eq!(send_all(&mut client, writes), 0, "{bytes}");
        assert_still_full(&server);
    }
}

#[test]
fn lists_that_grow_at_maxmemory_stay_within_the_limit() {
    let Some(server) = evicting_pod() else { return };
    let push = |number: usize| vec!["RPUSH".into(), (number * 7919 % 30_000).to_string(), value(number, 900)];
    assert_eq!(send_all(&mut server.client(), (0..240_000).map(push)), 0);
    assert_still_full(&server);
}

#[test]
fn the_fields_of_one_hash_that_change_their_size_stay_within_the_limit() {
    let Some(server) = pod(128 * MB).map(Server::started) else { return };
    let mut client = server.client();
    add(&mut client, "hash", 18_000, 5000);
    // Two of three go, from all over the heap, and a larger one comes in their place.
    let change = |number: usize| match number % 3 {
        0 => vec!["HSET".into(), "hash".into(), format!("new{number}"), value(number, 10_000)],
        _ => vec!["HDEL".into(), "hash".into(), format!("f{number}")],
    };
    assert_eq!(send_all(&mut client, (0..18_000).map(change)), 0);
    assert_still_full(&server);
}

#[test]
fn without_maxmemory_writes_are_refused_before_the_limit_and_all_of_them_load_again() {
    let Some(mut server) = pod(128 * MB).map(|pod| pod.with("maxmemory", "0").started()) else { return };
    let refused = send_all(&mut server.client(), (0..15_000).map(|number| set("key", number, 10_000)));
    assert!((3500..6000).contains(&refused), "{refused}");
    server.crash_and_restart();
    assert_eq!(server.client().run("DBSIZE").integer() as usize, 15_000 - refused);
    assert_alive(&server);
}
