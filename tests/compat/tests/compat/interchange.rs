//! Users can come and go: Redis and Valkey load our files with the same content, and we load theirs.

use std::fs;
use std::path::Path;

use perdure_compat_tests::Workload;
use perdure_harness::{Client, Content, Kind, NumberedWriters, Random, Reply, Server, encode};

const DIRECTIONS: [(Kind, Kind); 4] = [
    (Kind::Perdure, Kind::Redis),
    (Kind::Perdure, Kind::Valkey),
    (Kind::Redis, Kind::Perdure),
    (Kind::Valkey, Kind::Perdure),
];

const STREAMS: &str = "XADD events 1-1 a 1; XADD events 1-2 a 2; XADD events 5-0 b 3 c 4; XADD events 6-0 a 5; \
    XGROUP CREATE events readers 0; XREADGROUP GROUP readers first COUNT 2 STREAMS events >; XACK events readers 1-1; \
    XGROUP CREATECONSUMER events readers idle; XGROUP CREATE events late 6-0 ENTRIESREAD 4; \
    XADD emptied MAXLEN 0 7-7 a 1; XGROUP CREATE unused readers $ MKSTREAM ENTRIESREAD 0";

const FIELD_EXPIRY: &str = "HSET session a 1 b 2 c 3; HPEXPIREAT session 4102444800123 FIELDS 1 a; \
    HEXPIRE session 100000 FIELDS 2 b c; HPERSIST session FIELDS 1 c; HINCRBYFLOAT session a 0.5; \
    HSETEX session EX 200000 FIELDS 1 d 4; HGETEX session PX 300000000 FIELDS 1 b";

fn run_all(client: &mut Client, commands: &str) {
    commands.split(';').for_each(|command| drop(client.run(command)));
}

/// The workload, then streams and, where both servers have it, field expiry.
fn fill(server: &Server, reader: Kind, workload: &mut Workload) {
    let mut client = server.client();
    workload.run(&mut client, 4000);
    run_all(&mut client, "SELECT 0; DEL events emptied unused session long");
    run_all(&mut client, STREAMS);
    client.pipeline((0..350).map(|index| ["XADD", "long", "*", "index", &index.to_string()].map(str::to_owned)));
    if server.kind() != Kind::Redis && reader != Kind::Redis {
        run_all(&mut client, FIELD_EXPIRY);
    }
}

fn with_log(kind: Kind) -> Server {
    Server::new(kind).with("save", "").with("appendonly", "yes").with("appendfsync", "always")
}

/// What the server's log holds. Ours must hold all that we serve. A peer's may hold less, so the peer is asked after
/// a restart: Redis 7.0 does not log a BITFIELD that creates a key and then overflows.
fn logged_content(server: &mut Server) -> Content {
    if server.kind() != Kind::Perdure {
        server.crash_and_restart();
    }
    server.content()
}

#[test]
fn an_rdb_file_goes_both_ways() {
    let mut random = Random::from_env();
    for (writer, reader) in DIRECTIONS {
        let source = Server::new(writer).started();
        fill(&source, reader, &mut Workload::portable(random.fork()));
        source.client().run("SAVE");
        let copy = Server::new(reader).with_copy_of(source.dir()).started();
        copy.content().assert_same_as(&source.content(), &format!("from {writer:?} to {reader:?}"));
    }
}

#[test]
fn dump_payloads_go_both_ways() {
    let mut random = Random::from_env();
    for (writer, reader) in DIRECTIONS {
        let [source, copy] = [writer, reader].map(|kind| Server::new(kind).started());
        fill(&source, reader, &mut Workload::portable(random.fork()));
        let (mut from, mut to) = (source.client(), copy.client());
        for database in 0..16 {
            from.run(&format!("SELECT {database}"));
            to.run(&format!("SELECT {database}"));
            for key in from.run("KEYS *").into_items() {
                let expiry = from.call(&[b"PEXPIRETIME", key.bytes()]).integer().max(0).to_string();
                let payload = from.call(&[b"DUMP", key.bytes()]);
                let reply = to.call(&[b"RESTORE", key.bytes(), expiry.as_bytes(), payload.bytes(), b"ABSTTL"]);
                assert_eq!(reply, Reply::ok(), "{key:?} from {writer:?} to {reader:?}");
            }
        }
        copy.content().assert_same_as(&source.content(), &format!("from {writer:?} to {reader:?}"));
    }
}

#[test]
fn we_write_the_oldest_rdb_version_that_holds_the_data() {
    let server = Server::new(Kind::Perdure).started();
    fill(&server, Kind::Redis, &mut Workload::portable(Random::from_env()));
    server.client().run("SAVE");
    assert_eq!(&fs::read(server.dir().join("dump.rdb")).unwrap()[..9], b"REDIS0010");
}

#[test]
fn a_log_directory_with_a_base_in_rdb_form_goes_both_ways() {
    log_directory_goes_both_ways("yes");
}

#[test]
fn a_log_directory_with_a_base_in_command_form_goes_both_ways() {
    log_directory_goes_both_ways("no");
}

fn log_directory_goes_both_ways(rdb_preamble: &str) {
    let mut random = Random::from_env();
    for (writer, reader) in DIRECTIONS {
        let mut source = with_log(writer).with("aof-use-rdb-preamble", rdb_preamble).started();
        let mut workload = Workload::portable(random.fork());
        for part in ["base", "increment"] {
            fill(&source, reader, &mut workload);
            if part == "base" {
                source.client().rewrite_log();
            }
            let expected = logged_content(&mut source);
            let copy = with_log(reader).with_copy_of(source.dir()).started();
            copy.content().assert_same_as(&expected, &format!("{part} from {writer:?} to {reader:?}"));
        }
    }
}

#[test]
fn valkey_loads_what_our_whole_workload_leaves() {
    let mut workload = Workload::for_one_server(Random::from_env());
    let source = with_log(Kind::Perdure).started();
    let mut client = source.client();
    for (form, rdb_preamble) in [("log", None), ("RDB base", Some("yes")), ("command base", Some("no"))] {
        workload.run(&mut client, 6000);
        if let Some(rdb_preamble) = rdb_preamble {
            client.set_config("aof-use-rdb-preamble", rdb_preamble);
            client.rewrite_log();
        }
        let copy = with_log(Kind::Valkey).with_copy_of(source.dir()).started();
        copy.content().assert_same_as(&source.content(), form);
    }
}

#[test]
fn a_log_left_by_sigkill_in_mid_write_goes_both_ways() {
    let mut random = Random::from_env();
    for (writer, reader) in DIRECTIONS {
        let mut server = with_log(writer).with("auto-aof-rewrite-min-size", "16kb").started();
        let writers = NumberedWriters::start(&server);
        writers.wait_for_more(20 + random.below(100) as u64);
        server.client().ask("BGREWRITEAOF");
        writers.wait_for_more(random.below(10) as u64);
        server.kill();
        let ledger = writers.finish();
        server.set_kind(reader);
        server.start();
        println!("from {writer:?} to {reader:?}");
        ledger.assert_kept_by(&server);
    }
}

#[test]
fn a_log_whose_last_write_is_cut_short_goes_both_ways() {
    for (writer, reader) in DIRECTIONS {
        let mut server = with_log(writer).started();
        server.client().run("SET whole 1");
        let increment = server.dir().join("appendonlydir/appendonly.aof.1.incr.aof");
        server.client().run("SET torn 0123456789");
        server.kill();
        let bytes = fs::read(&increment).unwrap();
        let cut = bytes.windows(5).position(|window| window == b"56789").unwrap();
        fs::write(&increment, &bytes[..cut]).unwrap();
        for kind in [reader, writer] {
            server.set_kind(kind);
            server.start();
            assert_eq!(server.client().run("EXISTS torn"), Reply::Integer(0), "from {writer:?} to {kind:?}");
            server.client().run("INCR whole");
            server.kill();
        }
        server.start();
        assert_eq!(server.client().run("GET whole"), Reply::bulk("3"), "from {writer:?} to {reader:?} and back");
    }
}

#[test]
fn one_directory_goes_back_and_forth() {
    let mut random = Random::from_env();
    let mut workload = Workload::portable(random.fork());
    for peer in [Kind::Redis, Kind::Valkey] {
        let mut server = with_log(Kind::Perdure);
        let mut before = Content::default();
        for (turn, kind) in [Kind::Perdure, peer].into_iter().cycle().take(9).enumerate() {
            server.set_kind(kind);
            server.start();
            server.content().assert_same_as(&before, &format!("turn {turn}, {kind:?}"));
            workload.run(&mut server.client(), 600);
            if random.one_in(3) {
                server.client().rewrite_log();
                workload.run(&mut server.client(), 300);
            }
            before = logged_content(&mut server);
            if random.one_in(2) { server.kill() } else { server.stop() }
        }
    }
}

#[test]
fn a_single_file_log_is_upgraded() {
    for rdb_preamble in ["yes", "no"] {
        let (old, expected) = single_file_log(rdb_preamble);
        let mut server = with_log(Kind::Perdure);
        fs::write(server.dir().join("appendonly.aof"), old).unwrap();
        server.start();
        server.content().assert_same_as(&expected, "after the upgrade");
        assert!(!server.dir().join("appendonly.aof").exists());

        server.client().run("SET after upgrade");
        let expected = server.content();
        for kind in [Kind::Perdure, Kind::Redis] {
            server.set_kind(kind);
            server.crash_and_restart();
            server.content().assert_same_as(&expected, &format!("{kind:?} after a restart"));
        }
    }
}

#[test]
fn an_upgrade_that_was_interrupted_is_finished() {
    let (old, expected) = single_file_log("yes");
    let manifest = "file appendonly.aof seq 1 type b\n";
    for (manifest, place) in [(None, ""), (Some(manifest), ""), (Some(manifest), "appendonlydir")] {
        let mut server = with_log(Kind::Perdure);
        fs::create_dir(server.dir().join("appendonlydir")).unwrap();
        if let Some(manifest) = manifest {
            fs::write(server.dir().join("appendonlydir/appendonly.aof.manifest"), manifest).unwrap();
        }
        fs::write(server.dir().join(place).join("appendonly.aof"), &old).unwrap();
        server.start();
        server.crash_and_restart();
        server.content().assert_same_as(&expected, &format!("manifest {manifest:?}, file in {place:?}"));
    }
}

/// A log as Redis 6 kept it, which is Redis 7's base and increment in one file, and the content that it holds.
fn single_file_log(rdb_preamble: &str) -> (Vec<u8>, Content) {
    let mut redis = with_log(Kind::Redis).with("aof-use-rdb-preamble", rdb_preamble).started();
    let (mut client, mut workload) = (redis.client(), Workload::portable(Random::from_env()));
    workload.run(&mut client, 2000);
    client.rewrite_log();
    workload.run(&mut client, 1000);
    // Redis 6 logged these as they were sent.
    let old_forms = [&["SELECT", "2"][..], &["SETNX", "n", "1"], &["GETSET", "n", "2"], &["HMSET", "h", "f", "1"]];
    let bytes = [listed_files(&redis.dir().join("appendonlydir")), old_forms.map(encode).concat()].concat();
    client.pipeline(old_forms);
    (bytes, logged_content(&mut redis))
}

fn listed_files(folder: &Path) -> Vec<u8> {
    let manifest = fs::read_to_string(folder.join("appendonly.aof.manifest")).expect("Redis wrote a manifest");
    let names = manifest.lines().map(|line| line.split(' ').nth(1).expect("a manifest line names a file"));
    names.flat_map(|name| fs::read(folder.join(name)).expect("a listed file exists")).collect()
}
