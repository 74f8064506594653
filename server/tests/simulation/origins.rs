//! The data directories that a run may begin with: none, or one that Redis has left.

use perdure_store::Random;
use perdure_store::digest::Digest;

use crate::restart::{LEGACY_LOG, MANIFEST, RDB};
use crate::simulation::{Simulation, encode};
use crate::storage::Storage;

const BASE: &str = "SET counter 10; RPUSH list0 a b c; HSET hash0 f v";
const INCREMENT: &str = "SELECT 0; INCR counter; MULTI; SADD set0 a; ZADD sorted0 1 a; EXEC";
const PARTS: [&str; 2] = ["appendonlydir/appendonly.aof.1.base.rdb", "appendonlydir/appendonly.aof.1.incr.aof"];
const LISTING: &[u8] = b"file appendonly.aof.1.base.rdb seq 1 type b\nfile appendonly.aof.1.incr.aof seq 1 type i\n";

pub struct Origin {
    pub storage: Storage,
    /// What the RDB file holds, and then what a start finds.
    pub contents: [Digest; 2],
}

pub fn choose(random: &mut Random) -> Origin {
    let (mut server, client) = Simulation::started(&[]);
    let empty = server.digest();
    server.ask(client, &format!("{BASE}; SAVE"));
    let (rdb, saved) = (server.storage().read(RDB).expect("SAVE has written it").to_vec(), server.digest());
    server.ask(client, INCREMENT);
    let (whole, mut log) = (server.digest(), encode(INCREMENT));
    if random.bool() {
        let torn = encode("SET torn value");
        log.extend(&torn[..random.usize(..torn.len())]);
    }
    let origin = |files: &[(&str, &[u8])], contents| Origin { storage: Storage::with_files(files), contents };
    match random.u8(..7) {
        0 => origin(&[(RDB, &rdb)], [saved, saved]),
        1 => origin(&[(LEGACY_LOG, &[encode(BASE), log].concat())], [empty, whole]),
        2 => origin(&[(RDB, &rdb), (LEGACY_LOG, &[&rdb[..], &log].concat())], [saved, whole]),
        3 => origin(&[(MANIFEST, LISTING), (PARTS[0], &rdb), (PARTS[1], &log)], [empty, whole]),
        _ => origin(&[], [empty, empty]),
    }
}
