//! A command among very many clients concerns only those whom it serves.

use std::collections::BTreeSet;

use perdure_server::clients::ConnId;

use crate::RETAINED_MEMORY;
use crate::simulation::Simulation;

/// Clients that have sent a command, in which `#` is their number.
fn crowd(server: &mut Simulation, command: &str) -> Vec<ConnId> {
    let join = |number: usize| {
        let client = server.connect();
        server.ask(client, &command.replace('#', &number.to_string()));
        client
    };
    (0..50).map(join).collect()
}

/// The other clients that the server works on because of a command.
fn disturbed_by(server: &mut Simulation, client: ConnId, command: &str) -> Vec<ConnId> {
    server.send(client, command);
    server.settle();
    let all: BTreeSet<_> = std::iter::from_fn(|| server.real.clients_mut().table_mut().next_to_attend()).collect();
    all.into_iter().filter(|&other| other != client).collect()
}

#[test]
fn a_new_consumer_wakes_no_other_and_a_push_only_as_many_as_it_feeds() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = Simulation::started(&[]);
    server.ask(client, "XGROUP CREATE stream group $ MKSTREAM");
    let consumers = crowd(&mut server, "XREADGROUP GROUP group # BLOCK 0 STREAMS stream >");
    let poppers = crowd(&mut server, "BLPOP list 0");
    assert_eq!(disturbed_by(&mut server, client, "XREADGROUP GROUP group new STREAMS stream >"), []);
    assert_eq!(disturbed_by(&mut server, client, "RPUSH list a b"), poppers[..2]);
    assert_eq!(server.heard(poppers[1]), "list b");
    assert_eq!(disturbed_by(&mut server, client, "DEL stream"), consumers);
    assert!(server.heard(consumers[49]).starts_with('-'));
}

#[test]
fn paused_writers_are_left_alone_by_reads_and_go_on_when_the_pause_ends() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = Simulation::started(&[]);
    server.ask(client, "CLIENT PAUSE 100000 WRITE");
    let writers = crowd(&mut server, "INCR count");
    assert_eq!(disturbed_by(&mut server, client, "GET count"), []);
    assert_eq!(disturbed_by(&mut server, client, "CLIENT UNPAUSE"), writers);
    assert_eq!(server.heard(writers[49]), "50");
}

#[test]
fn a_change_reaches_the_prefixes_and_patterns_that_it_has() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = Simulation::started(&[]);
    let trackers = crowd(&mut server, "HELLO 3; CLIENT TRACKING ON BCAST NOLOOP PREFIX #");
    let subscribers = crowd(&mut server, "PSUBSCRIBE #*");
    assert_eq!(disturbed_by(&mut server, client, "SET 42 1"), [trackers[4], trackers[42]]);
    assert_eq!(disturbed_by(&mut server, client, "PUBLISH 42 1"), [subscribers[4], subscribers[42]]);
    // In one step, a key is changed by a client and by another. Only the second is news to the first.
    server.send(trackers[7], "SET 7a 1; SET 7b 1");
    server.send(client, "SET 7b 2");
    server.settle();
    let sent = String::from_utf8_lossy(server.real.clients().sendable(trackers[7])).into_owned();
    assert!(sent.contains("7b") && !sent.contains("7a"), "{sent}");
}

#[test]
fn the_tracking_table_is_brought_within_a_size_by_invalidating_its_oldest_keys() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = Simulation::started(&[]);
    server.ask(client, "HELLO 3; CLIENT TRACKING ON");
    (0..1000).for_each(|key| _ = server.ask(client, &format!("GET {key:.>1000}")));
    assert!((1_000_000..1_300_000).contains(&server.real.clients().tracking().bytes()));
    limit_tracking_table(&mut server, 500_000);
    assert!((490_000..=500_000).contains(&server.real.clients().tracking().bytes()));
    let (left, told) = (server.real.clients().tracking().key_count(), server.replies(client));
    assert_eq!(left + told.len(), 1000);
    assert_eq!(server.ask(client, &format!("SET {:.>1000} 1", 0)), "OK", "it is no longer tracked");
    limit_tracking_table(&mut server, 0);
    assert_eq!((server.real.clients().tracking().bytes(), server.replies(client).len()), (0, left));
}

fn limit_tracking_table(server: &mut Simulation, bytes: usize) {
    let moment = server.real.moment();
    let (tracking, mut outbox) = server.real.clients_mut().tracking_with_outbox(moment);
    tracking.limit_bytes(bytes, &mut outbox);
}
