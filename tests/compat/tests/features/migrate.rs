//! MIGRATE, to and from Valkey.

use perdure_compat_tests::Workload;
use perdure_harness::{Kind, Port, Random, Reply, Server};

use crate::dialogue::{both, compare_on, play, server};

fn migrate_all(from: &Server, to: &Server) {
    let mut client = from.client();
    for database in client.info("keyspace").keys().filter_map(|name| name.strip_prefix("db")) {
        client.run(&format!("SELECT {database}"));
        let (keys, port) = (client.run("KEYS *").into_items(), to.port().to_string());
        let words = ["MIGRATE", "127.0.0.1", &port, "", database, "60000", "KEYS"].map(str::as_bytes);
        let reply = client.call(&words.into_iter().chain(keys.iter().map(Reply::bytes)).collect::<Vec<_>>());
        assert_eq!(reply, Reply::ok());
    }
}

#[test]
fn keys_of_every_type_go_to_valkey_and_come_back_and_both_moves_are_logged() {
    let [mut ours, theirs] = both(&[("appendonly", "yes")]);
    let mut workload = Workload::repeatable(Random::from_env());
    while ours.content().types().len() < 6 {
        workload.run(&mut ours.client(), 1000);
    }
    let content = ours.content().without_times();
    migrate_all(&ours, &theirs);
    theirs.content().without_times().assert_same_as(&content, "in Valkey");
    ours.crash_and_restart();
    assert!(ours.content().is_empty());
    migrate_all(&theirs, &ours);
    ours.crash_and_restart();
    ours.content().without_times().assert_same_as(&content, "back again");
}

#[test]
fn a_key_stays_unless_the_target_has_taken_it() {
    let (target, unused) = (server(Kind::Valkey, &[("requirepass", "secret")]).started(), Port::reserve());
    play(&target, "a: AUTH secret\na: MSET taken theirs copied theirs => +OK");
    let steps = format!(
        "a: MSET taken 1 copied 2 key 3
         a: MIGRATE TARGET absent 0 60000 => NOKEY
         a roughly: MIGRATE 127.0.0.1 {unused} key 0 60000 => -IOERR
         a: MIGRATE TARGET key 0 60000 => NOAUTH
         a: MIGRATE TARGET key 0 60000 AUTH wrong => WRONGPASS
         a: MIGRATE TARGET key 99 60000 AUTH secret REPLACE => out of range
         a: MIGRATE TARGET key 0 60000 KEYS key
         a: MIGRATE TARGET key 0 60000 NOSUCH
         a: MIGRATE TARGET key zero 60000
         a: MIGRATE TARGET taken 0 60000 AUTH secret => BUSYKEY
         a: MIGRATE TARGET copied 0 60000 COPY REPLACE AUTH2 default secret => +OK
         a: MGET taken copied key => [\"1\", \"2\", \"3\"]
         a: MIGRATE TARGET `` 0 60000 REPLACE AUTH secret KEYS taken absent => +OK
         a: EXISTS taken => :0"
    );
    compare_on(&both(&[]), &steps.replace("TARGET", &format!("127.0.0.1 {}", target.port())));
    play(&target, "a: AUTH secret\na: MGET taken copied => [\"1\", \"2\"]");
}
