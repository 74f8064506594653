//! Small behaviours that belong to no larger feature, and that clients rely on.

use perdure_harness::{Client, Kind, Port, wait_until};

use crate::dialogue::{compare, server};

#[test]
fn a_blocked_command_is_counted_and_logged_when_it_ends() {
    compare(
        &[("slowlog-log-slower-than", "0")],
        "a blocks: BLPOP key 0
         w: SLOWLOG RESET
         w: RPUSH key 1
         a reads:
         w expects: SLOWLOG GET 1 => BLPOP
         w expects: INFO commandstats => cmdstat_blpop:calls=1,",
    );
}

#[test]
fn a_script_gets_a_set_in_order_even_without_sorting() {
    compare(&[], "a: SADD set b c a\na: EVAL `return redis.call('SORT', 'set', 'BY', 'nosort')` 0");
}

#[test]
fn a_number_that_is_sorted_ends_at_a_zero_byte() {
    compare(&[], "a: EVAL `redis.call('RPUSH', 'list', '2' .. string.char(0) .. 'x', '10', '1')` 0\na: SORT list");
}

#[test]
fn a_pause_of_writes_holds_pfcount_which_may_write() {
    compare(&[], "a: PFADD log x\nw: CLIENT PAUSE 60000 WRITE\na blocks: PFCOUNT log\nw: CLIENT UNPAUSE\na reads:");
}

#[test]
fn swapping_a_database_with_itself_breaks_no_watch() {
    compare(&[], "a: SET key 1\na: WATCH key\na: SWAPDB 0 0\na: MULTI\na: GET key\na: EXEC => 1");
}

#[test]
fn an_expired_key_is_hidden_but_stays_while_writes_are_paused() {
    compare(
        &[],
        "a: MULTI\na: SADD set m\na: PEXPIRE set 10\na: CLIENT PAUSE 60000 WRITE\na: EXEC
         a awaits: EXISTS set => :0
         a: SUNION set\na: DBSIZE => :1\na: RANDOMKEY
         a: CLIENT UNPAUSE\na: EXISTS set\na: DBSIZE => :0",
    );
}

#[test]
fn resetstat_zeroes_the_count_of_values_freed_in_the_background() {
    compare(
        &[],
        "a awaits: INFO memory => lazyfree_pending_objects:0\na: CONFIG RESETSTAT
         a: SETRANGE large 8000000 x\na: FLUSHALL ASYNC\na awaits: INFO memory => lazyfreed_objects:1
         a: CONFIG RESETSTAT\na expects: INFO memory => lazyfreed_objects:0",
    );
}

#[test]
fn writes_are_refused_while_replicas_are_required() {
    compare(
        &[("min-replicas-to-write", "1")],
        "a: SET key 1 => NOREPLICAS\na: GET key\na: CONFIG SET min-replicas-max-lag 0\na: SET key 1 => OK",
    );
}

#[test]
fn probes_for_a_cluster_get_valkeys_answers() {
    compare(&[], "a: CLUSTER INFO => disabled\na: CLUSTER SLOTS\na: REPLICAOF NO ONE\na: READONLY\na: READWRITE");
}

#[test]
fn options_for_tests_are_shown_only_by_name() {
    compare(&[], "a: CONFIG GET key-load-*\na: CONFIG GET key-load-delay\na: CONFIG SET maxmemory-clients 200% => ERR");
}

#[test]
fn info_counts_the_keys_that_group_readers_wait_for() {
    compare(
        &[],
        "w: XGROUP CREATE stream group $ MKSTREAM
         a blocks: XREADGROUP GROUP group a BLOCK 0 STREAMS stream >
         b blocks: BLPOP list 0
         w expects: INFO clients => total_blocking_keys_on_nokey:1",
    );
}

#[test]
fn the_port_changes_live_or_stays_as_it_was() {
    let server = server(Kind::Perdure, &[]).started();
    let (mut client, new) = (server.client(), Port::reserve());
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let refusal = client.ask(&format!("CONFIG SET port {}", taken.local_addr().unwrap().port()));
    assert!(refusal.is_error_starting("ERR CONFIG SET failed"), "{refusal:?}");
    Client::local(server.port()).unwrap().run("PING");
    client.run(&format!("CONFIG SET port {}", new.number()));
    Client::local(new.number()).unwrap().run("PING");
    assert!(Client::local(server.port()).is_err());
}

#[test]
fn the_client_with_the_largest_buffers_goes_at_maxmemory_clients() {
    let server = server(Kind::Perdure, &[("maxmemory-clients", "1mb")]).started();
    let (mut small, mut large) = (server.client(), server.client());
    large.run("MULTI");
    let value = "v".repeat(100_000);
    wait_until("the large client is closed", || large.try_call(&["SET", "key", &value]).is_err());
    assert_eq!(small.info_field("evicted_clients"), "1");
}
