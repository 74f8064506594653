//! When syncs happen, and what clients and memory do while the disk stands still.

use std::time::Duration;

use perdure_persistence::workers::Lane;
use perdure_server::clients::ConnId;

use crate::RETAINED_MEMORY;
use crate::restart::assert_durable;
use crate::simulation::{Simulation, TICK};

const SECOND: Duration = Duration::from_secs(1);
const MIB: usize = 1 << 20;

fn number(server: &mut Simulation, client: ConnId, field: &str) -> usize {
    server.info(client, field).parse().expect("a number")
}

#[test]
fn under_everysec_an_idle_server_syncs_its_last_writes() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = Simulation::started(&["appendonly=yes"]);
    assert_eq!((server.ask(client, "INCR a"), server.ask(client, "INCR a")), ("1".into(), "2".into()));
    server.pass(3 * SECOND);
    assert_durable(&server, true, server.digest());
}

#[test]
fn under_always_the_writes_of_many_clients_share_a_sync() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, _) = Simulation::started(&["appendonly=yes", "appendfsync=always"]);
    let (clients, syncs): (Vec<_>, _) = ((0..50).map(|_| server.connect()).collect(), server.disk.state().syncs);
    server.stalled = Some(Lane::Log);
    assert!(clients.iter().all(|&client| server.ask(client, &format!("SET key{} 1", client.0)).is_empty()));
    server.stalled = None;
    server.settle();
    assert!(clients.iter().all(|&client| server.heard(client) == "OK"));
    assert_eq!(server.disk.state().syncs - syncs, 2, "one for the first write, and one for all that came during it");
    assert_durable(&server, true, server.digest());
}

#[test]
fn under_always_the_next_sync_waits_briefly_for_the_clients_that_the_last_one_answered() {
    let _shared = RETAINED_MEMORY.read();
    for comes_back in [true, false] {
        let (mut server, first) = Simulation::started(&["appendonly=yes", "appendfsync=always"]);
        let second = server.connect();
        server.stalled = Some(Lane::Log);
        assert_eq!((server.ask(first, "INCR a"), server.ask(second, "INCR b")), (String::new(), String::new()));
        server.advance(Duration::from_millis(2));
        server.stalled = None;
        server.settle();
        assert_eq!((server.heard(first), server.heard(second)), ("1".into(), String::new()));
        assert_eq!(server.real.step(), Duration::from_millis(1));

        let syncs = server.disk.state().syncs;
        if comes_back {
            assert_eq!(server.ask(first, "INCR a"), "2");
        } else {
            server.advance(Duration::from_millis(1));
            server.settle();
        }
        assert_eq!((server.heard(second), server.disk.state().syncs - syncs), ("1".into(), 1));
        assert_durable(&server, true, server.digest());
    }
}

#[test]
fn while_a_sync_takes_ten_seconds_writers_wait_and_readers_do_not() {
    let _shared = RETAINED_MEMORY.read();
    let ((mut server, writer), mut acknowledged) = (Simulation::started(&["appendonly=yes"]), 0);
    let reader = server.connect();
    server.stalled = Some(Lane::Sync);
    for _ in 0..200 {
        acknowledged += usize::from(!server.ask(writer, "INCR a").is_empty());
        assert_eq!(server.ask(reader, "PING; GET a"), format!("PONG; {acknowledged}"));
        server.pass(TICK);
    }
    assert_eq!(acknowledged, 20, "one second's worth");
    assert!(!server.wants_input(writer), "its requests stay in its socket");
    let fields = ["aof_unsynced_ms", "aof_delayed_fsync", "aof_pending_bio_fsync", "aof_buffer_length"];
    assert_eq!(fields.map(|field| number(&mut server, reader, field)), [10_000, 1, 1, 0]);

    server.stalled = None;
    server.pass(SECOND);
    assert_eq!((server.replies(writer).len(), number(&mut server, reader, "aof_unsynced_ms")), (180, 0));
    assert_durable(&server, true, server.digest());
}

#[test]
fn while_appends_stand_still_the_unwritten_log_is_bounded() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, writer) = Simulation::started(&["appendonly=yes", "appendfsync=no"]);
    let (reader, write) = (server.connect(), format!("SET a {}", "v".repeat(MIB)));
    server.stalled = Some(Lane::Log);
    assert!((0..30).all(|_| server.ask(writer, &write).is_empty()));
    assert!((15 * MIB..18 * MIB).contains(&number(&mut server, reader, "aof_buffer_length")));
    assert_eq!(server.ask(reader, "PING; STRLEN a"), format!("PONG; {MIB}"));
    server.stalled = None;
    server.settle();
    assert_eq!(server.replies(writer).len(), 30);
}

/// Makes `count` values, and overwrites them during a save whose disk stands still.
fn overwrite_during_a_stalled_save(count: usize, make: impl Fn(usize) -> String, change: impl Fn(usize) -> String) {
    let _alone = RETAINED_MEMORY.write();
    let (mut server, writer) = Simulation::started(&["rdbcompression=no"]);
    let reader = server.connect();
    (0..count).for_each(|index| server.send(writer, &make(index)));
    assert_eq!(server.replies(writer).len(), count);
    let at_cut = server.digest();
    server.stalled = Some(Lane::Snapshot);
    assert_eq!(server.ask(reader, "BGSAVE"), "Background saving started");
    (0..count).for_each(|index| server.send(writer, &change(index)));
    server.pass(10 * SECOND);
    let accepted = server.replies(writer).len();
    assert!(0 < accepted && accepted < count / 2, "{accepted} of {count} writes were accepted");
    assert!(number(&mut server, reader, "current_cow_peak") < 6 * MIB);
    assert_eq!(server.ask(reader, "PING; EXISTS absent"), "PONG; 0");

    server.stalled = None;
    server.settle();
    assert_eq!(accepted + server.replies(writer).len(), count);
    assert!(number(&mut server, reader, "rdb_last_cow_size") < 6 * MIB);
    let mut random = perdure_store::Random::with_seed(0);
    assert_eq!(crate::restart::check(server.storage().after_power_cut(&mut random), false, &mut random), Ok(at_cut));
}

#[test]
fn a_stalled_save_of_many_keys_makes_writers_wait() {
    let old = "v".repeat(400);
    overwrite_during_a_stalled_save(40_000, |key| format!("SET {key} {old}"), |key| format!("SET {key} new"));
}

#[test]
fn a_stalled_save_of_big_strings_makes_writers_wait() {
    // A string in one piece is copied whole by any write, and a longer one as far as it is written.
    for (count, len, new) in [(240, MIB / 10, "new".into()), (24, MIB, "n".repeat(MIB))] {
        overwrite_during_a_stalled_save(
            count,
            |key| format!("SETRANGE {key} {len} v"),
            |key| format!("SETRANGE {key} 0 {new}"),
        );
    }
}

#[test]
fn a_stalled_save_of_one_big_hash_makes_writers_wait() {
    let old = "v".repeat(400);
    overwrite_during_a_stalled_save(
        40_000,
        |field| format!("HSET h {field} {old}"),
        |field| format!("HSET h {field} 1"),
    );
}
