//! The data that figures start from. Each server writes its own files, once; each run gets links to them.

use std::fs;
use std::path::Path;

use perdure_harness::{Client, Kind, Random, Server, tool};
use tempfile::TempDir;

use crate::load::save;
use crate::mixed;

pub const VALUE_BYTES: usize = 64;
pub const LARGE_VALUE_BYTES: usize = 1 << 20;
const COMMANDS_A_PIPELINE: usize = 10_000;

/// A command.
pub type Words = Vec<Vec<u8>>;

pub struct DataSet {
    kind: Kind,
    size: u64,
    keys: u64,
    dir: TempDir,
}

/// A server that is not running yet, in a directory of its own.
pub struct Instance {
    pub server: Server,
    pub dir: TempDir,
}

/// As redis-benchmark spells `key:__rand_int__`.
pub fn name(prefix: &str, index: u64) -> Vec<u8> {
    format!("{prefix}:{index:012}").into_bytes()
}

impl DataSet {
    /// `size` small strings, as a snapshot and as a log of SETs.
    pub fn small_strings(kind: Kind, size: u64, parent: &Path) -> DataSet {
        let set = DataSet::empty(kind, size, parent);
        DataSet { keys: size, ..set }.write("yes", |client, random| fill_small_strings(client, random, size))
    }

    /// A snapshot of some large strings, and of the hash `huge` with `size` fields.
    pub fn huge_values(kind: Kind, size: u64, parent: &Path) -> DataSet {
        let set = DataSet::empty(kind, size, parent);
        let large_values = set.large_values();
        DataSet { keys: large_values + 1, ..set }.write("no", |client, random| {
            for index in 0..large_values {
                send(client, [vec![b"SET".into(), name("key", index), random.bytes(LARGE_VALUE_BYTES)]].into_iter());
            }
            fill_huge_hash(client, random, size);
        })
    }

    /// A snapshot of all types, with about `size` elements.
    pub fn mixed(kind: Kind, size: u64, parent: &Path) -> DataSet {
        let keys = mixed::key_count(size);
        DataSet { keys, ..DataSet::empty(kind, size, parent) }
            .write("no", |client, random| send(client, (0..keys).flat_map(|index| mixed::commands(index, random))))
    }

    /// For figures that make their own data.
    pub fn empty(kind: Kind, size: u64, parent: &Path) -> DataSet {
        DataSet { kind, size, keys: 0, dir: TempDir::new_in(parent).expect("a directory can be made") }
    }

    fn write(self, appendonly: &str, fill: impl FnOnce(&mut Client, &mut Random)) -> DataSet {
        eprintln!("making a data set: {:?}", self.kind);
        let mut server = self.server(self.dir.path(), appendonly).started();
        fill(&mut server.client(), &mut Random::new(1));

        save(&mut server.client(), || {});
        server.stop();
        self
    }

    fn server(&self, dir: &Path, appendonly: &str) -> Server {
        let mut server = Server::new(self.kind).in_dir(dir).with("appendonly", appendonly);
        if self.kind == Kind::Valkey {
            server = server.with_executable(tool("valkey-server-jemalloc"));
        }
        server.with("save", "").with("appendfsync", "everysec").with("auto-aof-rewrite-percentage", "0")
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn keys(&self) -> u64 {
        self.keys
    }

    /// 200, or fewer in a trial run with a small size.
    pub fn large_values(&self) -> u64 {
        (self.size / 1000).min(200)
    }

    /// On the log itself, so it must not be written to.
    pub fn with_log(&self) -> Server {
        self.server(self.dir.path(), "yes")
    }

    pub fn with_snapshot(&self) -> Instance {
        self.linked("no", "dump.rdb")
    }

    /// With the snapshot as the base of a new log.
    pub fn with_snapshot_as_base(&self) -> Instance {
        let instance = self.linked("yes", "appendonlydir/appendonly.aof.1.base.rdb");
        let manifest = instance.server.dir().join("appendonlydir/appendonly.aof.manifest");
        fs::write(manifest, "file appendonly.aof.1.base.rdb seq 1 type b\n").expect("a manifest can be written");
        instance
    }

    pub fn without_data(&self, appendonly: &str) -> Instance {
        let dir = TempDir::new_in(self.dir.path().join("..")).expect("a directory can be made");
        Instance { server: self.server(dir.path(), appendonly), dir }
    }

    /// Servers replace a snapshot by renaming, so a link leaves the original as it is.
    fn linked(&self, appendonly: &str, name: &str) -> Instance {
        let instance = self.without_data(appendonly);
        let link = instance.server.dir().join(name);
        fs::create_dir_all(link.with_file_name("")).expect("a directory can be made");
        fs::hard_link(self.dir.path().join("dump.rdb"), link).expect("the snapshot can be linked");
        instance
    }
}

pub fn fill_small_strings(client: &mut Client, random: &mut Random, keys: u64) {
    send(client, (0..keys).map(|index| vec![b"SET".into(), name("key", index), random.bytes(VALUE_BYTES)]));
}

pub fn fill_huge_hash(client: &mut Client, random: &mut Random, fields: u64) {
    send(client, (0..fields).map(|index| vec![b"HSET".into(), b"huge".into(), name("field", index), random.bytes(16)]));
}

pub fn send(client: &mut Client, commands: impl Iterator<Item = Words>) {
    let mut commands = commands.peekable();
    while commands.peek().is_some() {
        let replies = client.pipeline(commands.by_ref().take(COMMANDS_A_PIPELINE));
        assert_eq!(replies.iter().find(|reply| reply.is_error()), None);
    }
}
