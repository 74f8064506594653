//! Which of the RDB file and the log a start takes, where that depends on what a user did between starts.

use crate::RETAINED_MEMORY;
use crate::restart::{RDB, assert_durable, manifest};
use crate::simulation::Simulation;
use crate::storage::ROOT;

const LOGGING: &[&str] = &["appendonly=yes", "appendfsync=always"];

#[test]
fn a_superseded_log_that_is_taken_up_again_wins_over_later_saves() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = Simulation::started(LOGGING);
    assert_eq!(server.ask(client, "SET a 1; CONFIG SET appendonly no; SAVE"), "OK; OK; OK");
    let mut storage = server.storage();
    assert!(manifest(&storage).unwrap().superseded);
    storage.remove(&format!("{ROOT}/{RDB}")).unwrap();

    let (mut server, client) = Simulation::started_on(storage, LOGGING);
    assert_eq!(server.ask(client, "GET a; SAVE; SET b 2"), "1; OK; OK");
    assert_durable(&server, true, server.digest());
}
