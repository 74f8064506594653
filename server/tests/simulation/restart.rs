//! What must be true of any start after a crash, apart from the content that it finds.

use perdure_formats::manifest::Manifest;
use perdure_persistence::Stride;
use perdure_persistence::workers::Lane;
use perdure_store::Random;
use perdure_store::digest::Digest;

use crate::simulation::Simulation;
use crate::storage::Storage;

pub const RDB: &str = "dump.rdb";
pub const LEGACY_LOG: &str = "appendonly.aof";
pub const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";

pub fn mode_option(append_only: bool) -> &'static str {
    if append_only { "appendonly=yes" } else { "appendonly=no" }
}

pub fn manifest(storage: &Storage) -> Option<Manifest> {
    storage.read(MANIFEST).and_then(|bytes| Manifest::parse(bytes).ok())
}

fn load(storage: Storage, append_only: bool, random: &mut Random) -> Result<Simulation, String> {
    let mut server =
        Simulation::new(storage, &[mode_option(append_only), "appendfsync=always"], Stride::default(), random);
    server.disk.state().is_recovering = true;
    assert!(server.work(Lane::Snapshot) && server.deliver(Lane::Snapshot));
    server.disk.state().is_recovering = false;
    match server.real.shard().outcome() {
        Some(outcome) => Err(format!("the server does not start: {outcome:?}")),
        None => Ok(server),
    }
}

/// Starts a server, and returns the digest of what it has loaded.
///
/// It must start, leave no orphaned file, have kept all torn tails, and accept a write that survives a power cut.
pub fn check(storage: Storage, append_only: bool, random: &mut Random) -> Result<Digest, String> {
    let mut server = load(storage, append_only, random)?;
    let loaded = server.digest();
    server.settle();
    check_files(&server.storage(), append_only)?;
    let client = server.connect();
    let (commands, expected) = if append_only { ("SET probe 1", "OK") } else { ("SET probe 1; SAVE", "OK; OK") };
    let replies = server.ask(client, commands);
    if replies != expected {
        return Err(format!("after the start, `{commands}` gives `{replies}`"));
    }
    let second = load(server.storage().after_power_cut(random), append_only, random)?;
    if second.digest() != server.digest() {
        return Err("a second power cut, after one more write, changes the content".into());
    }
    check_side_files(&second.storage()).map(|()| loaded)
}

/// For the directed tests: whatever a power cut does now, a start finds this content.
#[track_caller]
pub fn assert_durable(server: &Simulation, append_only: bool, content: Digest) {
    for mut random in (0..20).map(Random::with_seed) {
        assert_eq!(check(server.storage().after_power_cut(&mut random), append_only, &mut random), Ok(content));
    }
}

fn check_files(storage: &Storage, append_only: bool) -> Result<(), String> {
    let manifest = manifest(storage).unwrap_or_default();
    let listed = manifest.files().chain(manifest.history.iter().filter(|_| !append_only));
    let listed: Vec<_> = listed.map(|entry| format!("appendonlydir/{}", entry.name)).collect();
    let is_wanted = |name: &str| match name {
        // The single file of an old Redis is never removed from where its user put it, even if it could not be moved.
        RDB | MANIFEST | LEGACY_LOG => true,
        _ if name.starts_with("dump.rdb.original") => true,
        _ => name.contains(".torn-") || name.starts_with("diverged-") || listed.iter().any(|listed| listed == name),
    };
    match storage.files().find(|(name, _)| !is_wanted(name)) {
        Some((name, _)) => Err(format!("{name} is left behind after the start")),
        None => check_side_files(storage),
    }
}

fn check_side_files(storage: &Storage) -> Result<(), String> {
    let is_kept = |tail: &[u8]| storage.files().any(|(name, bytes)| name.contains(".torn-") && bytes.ends_with(tail));
    match storage.cut_tails.iter().find(|tail| !is_kept(tail)) {
        Some(tail) => Err(format!("a torn tail of {} bytes was cut, and is in no side file", tail.len())),
        None => Ok(()),
    }
}
