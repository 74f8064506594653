//! A full sync on a replica that has writes of its own, with a power cut before every call and perhaps one that fails.

use std::cell::RefCell;
use std::io::ErrorKind;
use std::rc::Rc;

use perdure_formats::aof::{HistoryId, Lineage, LogOffset, Mark};
use perdure_server::clients::Peer;
use perdure_server::config::Config;
use perdure_server::server::{Dial, Driver, Server};
use perdure_server::shard::{Handshake, Snapshot};
use perdure_store::Random;
use perdure_store::digest::Digest;

use crate::RETAINED_MEMORY;
use crate::life::{Plan, Tally};
use crate::restart::{self, RDB, mode_option};
use crate::simulation::Simulation;
use crate::storage::Storage;

/// Keeps the latest order to dial, which the test carries out.
#[derive(Default)]
struct Switchboard(RefCell<Option<Dial>>);

impl Driver for Switchboard {
    fn serve_others(&self, _: &mut Server) {}

    fn listen_anew(&self, _: &Config, _: &Config) -> Result<(), String> {
        Ok(())
    }

    fn listen_as_primary(&self, _: &Config, _: u16) -> Result<(), String> {
        Ok(())
    }

    fn dial(&self, order: Dial) {
        self.0.replace(Some(order));
    }
}

fn primarys_snapshot() -> (Vec<u8>, Digest) {
    let (mut primary, client) = Simulation::started(&[]);
    assert_eq!(primary.ask(client, "SET shared 1; SET fresh 1; SAVE"), "OK; OK; OK");
    (primary.storage().read(RDB).expect("SAVE has written it").to_vec(), primary.digest())
}

fn answer(server: &mut Simulation, mut dial: Dial, file: &[u8], lineage: Lineage) {
    let downloaded = dial.download.append(file).map_err(|error| error.to_string());
    let result = downloaded.and_then(|()| dial.download.verify(|| Ok(()))).map(|contents| {
        let snapshot = Some(Snapshot { offset: LogOffset(9999), download: dial.download, contents });
        Handshake { is_perdure: true, lineage, snapshot }
    });
    server.real.dialled(dial.request.id, result, Peer::default(), Vec::new());
}

/// Every start must find the old data, or the new beside a file with the write that it lacks.
pub fn run(plan: Plan, tally: &mut Tally) -> Result<(), String> {
    let mut random = Random::with_seed(plan.seed);
    let (append_only, is_related, failing_call) = (random.bool(), random.bool(), random.usize(..80));
    let (mut server, client) = Simulation::started(&[mode_option(append_only), "appendfsync=always"]);
    let (switchboard, (file, new)) = (Rc::<Switchboard>::default(), primarys_snapshot());
    server.real.set_driver(Rc::clone(&switchboard) as Rc<dyn Driver>);
    server.ask(client, "REPLICAOF other 1; REPLICAOF NO ONE; SET shared 1");
    let fork = server.real.persistence().position(server.real.keyspace());
    let parent = is_related.then_some(fork.history());
    let lineage = Mark { history: HistoryId([7; 20]), offset: fork.offset, term: 0, parent }.into();
    assert_eq!(server.ask(client, "SET only-here 1; SAVE; REPLICAOF primary 1"), "OK; OK; OK");
    let (old, mut calls) = (server.digest(), 0..);

    let mut state = server.disk.state();
    (state.steps, state.skipped_site) = (Some(Vec::new()), plan.skipped_site);
    state.trouble = Some(Box::new(move |_| (calls.next() == Some(failing_call)).then_some(ErrorKind::Other)));
    drop(state);
    answer(&mut server, switchboard.0.take().ok_or("the replica does not dial")?, &file, lineage);
    server.settle();
    let (steps, has_failed) = {
        let mut state = server.disk.state();
        tally.sites.extend(&state.sites);
        (state.steps.take().unwrap_or_default(), state.failures > 0)
    };
    if server.digest() != new && !(has_failed && server.digest() == old) {
        return Err(format!("the replica has the wrong data: {:?}", server.real.shard().outcome()));
    }

    let is_set_aside = |storage: &Storage| {
        let has_write = |bytes: &[u8]| bytes.windows(9).any(|window| window == b"only-here");
        storage.files().any(|(name, bytes)| name.starts_with("diverged-") && has_write(bytes))
    };
    let moments =
        steps.into_iter().map(|step| (step.before, false)).chain([(server.storage(), server.digest() == new)]);
    for (index, (storage, is_promised)) in moments.enumerate() {
        let storage = storage.after_power_cut(&mut random);
        let has_side_file = is_set_aside(&storage);
        match restart::check(storage, append_only, &mut random).map_err(|fault| format!("cut {index}: {fault}"))? {
            found if found == new && has_side_file || found == old && !is_promised => {}
            _ => return Err(format!("cut {index} leaves neither the old data, nor the new and what it lacks")),
        }
    }
    Ok(())
}

#[test]
fn a_full_sync_loses_nothing_to_a_power_cut_or_a_failed_call() {
    let _shared = RETAINED_MEMORY.read();
    for seed in 0..400 {
        assert_eq!(run(Plan { seed, ..Plan::default() }, &mut Tally::default()), Ok(()), "seed {seed}");
    }
}
