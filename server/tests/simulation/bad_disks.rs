//! Syncs that fail and disks that fill up, one case at a time.

use std::io::ErrorKind;
use std::time::Duration;

use perdure_persistence::workers::Lane;

use crate::RETAINED_MEMORY;
use crate::disk::Call;
use crate::restart::{RDB, assert_durable, manifest};
use crate::simulation::Simulation;

const SECOND: Duration = Duration::from_secs(1);

/// The next sync of a file fails and drops its pages. The rewrite that mends this is held back.
fn fail_one_sync(server: &mut Simulation) {
    let mut error = Some(ErrorKind::Other);
    server.disk.state().trouble = Some(Box::new(move |call| error.take_if(|_| call == Call::Sync)));
    server.stalled = Some(Lane::Snapshot);
}

#[test]
fn under_always_a_write_whose_sync_fails_is_not_acknowledged_and_the_log_is_made_anew() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = Simulation::started(&["appendonly=yes", "appendfsync=always"]);
    assert_eq!(server.ask(client, "SET a 1"), "OK");
    let (before, old_files) = (server.digest(), manifest(&server.storage()).unwrap());
    fail_one_sync(&mut server);
    assert!(server.ask(client, "SET b 2").starts_with("-MISCONF"));
    assert!(server.ask(client, "SET c 3").starts_with("-MISCONF"));
    assert!(server.ask(client, "GET b").starts_with("-MISCONF"), "a power cut would take this value back");
    assert_eq!(server.ask(client, "GET a; GET c; WAITAOF 1 0 2000"), "1; nil");
    server.pass(2 * SECOND);
    assert_eq!(server.heard(client), "0 0");
    assert_eq!(server.info(client, "aof_last_write_status"), "err");
    assert_durable(&server, true, before);

    server.stalled = None;
    server.settle();
    assert_eq!(server.ask(client, "SET c 3; WAITAOF 1 0 0"), "OK; 1 0");
    assert_eq!(server.info(client, "aof_last_write_status"), "ok");
    assert!(manifest(&server.storage()).unwrap().files().all(|entry| !old_files.lists(&entry.name)));
    assert_durable(&server, true, server.digest());
}

#[test]
fn under_everysec_waitaof_succeeds_for_dropped_pages_only_once_they_are_in_fresh_files() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = Simulation::started(&["appendonly=yes"]);
    let (before, other) = (server.digest(), server.connect());
    fail_one_sync(&mut server);
    assert_eq!(server.ask(client, "SET a 1; WAITAOF 1 0 0"), "OK");
    server.pass(5 * SECOND);
    assert_eq!(server.heard(client), "");
    assert!(server.ask(other, "SET b 2").starts_with("-MISCONF"));
    assert_eq!(server.ask(other, "GET a"), "1");
    assert_durable(&server, true, before);

    server.stalled = None;
    server.settle();
    assert_eq!(server.heard(client), "1 0");
    assert_durable(&server, true, server.digest());
}

#[test]
fn a_shutdown_during_which_the_log_breaks_leaves_the_data_where_a_start_looks() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = Simulation::started(&["appendonly=yes", "save=3600 1"]);
    assert_eq!(server.ask(client, "SET a 1"), "OK");
    fail_one_sync(&mut server);
    server.ask(client, "SHUTDOWN");
    server.stalled = None;
    server.settle();
    assert_eq!(server.real.shard().outcome(), Some(Ok(())));
    assert_durable(&server, true, server.digest());
}

/// A server with saved data, a later write, and the content of its RDB file.
fn with_old_files(preamble: &str) -> (Simulation, perdure_server::clients::ConnId, Vec<u8>) {
    let (mut server, client) = Simulation::started(&["appendonly=yes", "appendfsync=always", "save=3600 1", preamble]);
    assert_eq!(server.ask(client, "SET a 1; SAVE; RPUSH list a b"), "OK; OK; 2");
    let rdb = server.storage().read(RDB).expect("SAVE has written it").to_vec();
    (server, client, rdb)
}

/// From the call with this index on, `count` calls that need room find none.
fn fill_disk(server: &Simulation, index: usize, count: usize) {
    let mut calls = 0..;
    server.disk.state().trouble = Some(Box::new(move |call| {
        let needs_room = matches!(call, Call::Create | Call::Write | Call::Sync | Call::Rename);
        (needs_room && (index..index + count).contains(&calls.next()?)).then_some(ErrorKind::StorageFull)
    }));
}

#[test]
fn a_disk_that_is_full_at_any_step_of_a_save_or_rewrite_costs_nothing() {
    let _shared = RETAINED_MEMORY.read();
    let (rdb_base, command_base) = ("aof-use-rdb-preamble=yes", "aof-use-rdb-preamble=no");
    for (command, preamble) in [("BGSAVE", rdb_base), ("BGREWRITEAOF", rdb_base), ("BGREWRITEAOF", command_base)] {
        for count in [1, 1000] {
            let steps = (0..).take_while(|&index| survives_full_disk(command, preamble, index, count)).count();
            assert!(steps >= if command == "BGSAVE" { 4 } else { 16 }, "{command} has only {steps} steps");
        }
    }
}

/// Returns false if the command has no step with this index.
fn survives_full_disk(command: &str, preamble: &str, index: usize, count: usize) -> bool {
    println!("{command} with {preamble}: {count} calls fail from call {index} on");
    let (mut server, client, rdb) = with_old_files(preamble);
    fill_disk(&server, index, count);
    assert!(server.ask(client, command).ends_with("started"));
    if server.disk.state().failures == 0 {
        return false;
    }
    let storage = server.storage();
    assert_eq!(storage.read(RDB), Some(&rdb[..]));
    assert_eq!(storage.files().map(|(name, _)| name).find(|name| name.contains("temp-")), None);
    assert_durable(&server, true, server.digest());
    assert_eq!(server.ask(client, "GET a"), "1");

    // A failed save stops writes by `stop-writes-on-bgsave-error`. After a failed rewrite they go on if they fit,
    // unless it failed at its first call, which is a sync of the log itself.
    let is_refused = server.ask(client, "SET b 1").starts_with("-MISCONF");
    assert_eq!(is_refused, command == "BGSAVE" || count > 1 || index == 0);
    server.pass(10 * SECOND);
    server.disk.state().trouble = None;
    server.pass(4 * SECOND);
    assert_eq!(server.ask(client, "SET c 1"), "OK");
    assert_durable(&server, true, server.digest());
    true
}
