//! We read what Redis and Valkey write, and they read what we write.

use std::fs;
use std::process::Command;

use perdure_formats::rdb::{Dump, Encoder, Header, StreamId};
use perdure_harness::{Client, Kind, Random, Reply, Server, tool};

use crate::model::{Bytes, Data, Model};

const LIBRARY: &str = "#!lua name=library\nredis.register_function('one', function() return 1 end)";

/// Builds the model's content with ordinary commands.
fn fill(client: &mut Client, model: &Model) {
    let text = |value: &dyn ToString| value.to_string().into_bytes();
    for ((db, key), (expiry_ms, data)) in &model.keys {
        let (name, arguments): (&str, Vec<Bytes>) = match data.clone() {
            Data::String(value) => ("SET", vec![value]),
            Data::List(elements) => ("RPUSH", elements),
            Data::Set(members) => ("SADD", members.into_iter().collect()),
            Data::Hash(fields) => ("HSET", fields.into_iter().flat_map(|(name, (value, _))| [name, value]).collect()),
            Data::SortedSet(members) => {
                ("ZADD", members.into_iter().flat_map(|(member, score)| [text(&score), member]).collect())
            }
            Data::Stream(_) => panic!("streams are made by add_streams"),
        };
        let mut commands = vec![vec![text(&"SELECT"), text(db)], [vec![text(&name), key.clone()], arguments].concat()];
        commands.extend(expiry_ms.map(|time| vec![text(&"PEXPIREAT"), key.clone(), text(&time)]));
        assert!(!client.pipeline(commands).iter().any(Reply::is_error));
    }
    client.run("SELECT 0");
}

/// Several nodes, entries of two shapes, deletions, a trim, groups, and a stream with no entry.
pub fn add_streams(client: &mut Client, entries: u64) {
    for index in 1..=entries {
        let fields = if index % 3 == 0 { "other 1 more text" } else { "name value" };
        client.run(&format!("XADD stream {index}-{} {fields}", 1000 - index));
    }
    for line in [
        "XDEL stream 4-996",
        "XTRIM stream MINID 2",
        "XGROUP CREATE stream readers 0",
        "XGROUP CREATE stream late $",
        "XREADGROUP GROUP readers first COUNT 2 STREAMS stream >",
        "XREADGROUP GROUP readers second COUNT 1 STREAMS stream >",
        "XGROUP CREATECONSUMER stream readers idle",
        "XADD emptied MAXLEN 0 18446744073709551615-5 a b",
    ] {
        client.run(line);
    }
}

pub fn saved(server: &Server) -> Bytes {
    server.client().run("SAVE");
    fs::read(server.dir().join("dump.rdb")).expect("the server saved")
}

/// A server that has loaded the file, with every check that it has.
fn load(kind: Kind, file: &[u8]) -> Server {
    let server = Server::new(kind).with("sanitize-dump-payload", "yes");
    fs::write(server.dir().join("dump.rdb"), file).expect("the directory is writable");
    server.started()
}

#[test]
fn their_files_read_as_what_was_put_in() {
    let mut model = Model::random(&mut Random::from_env(), 200, 700);
    model.functions.push(LIBRARY.into());
    model.keys.insert((0, b"huge".into()), (None, Data::List(vec![b"a".into(), vec![7; 600_000], b"z".into()])));
    for kind in [Kind::Redis, Kind::Valkey] {
        let server = Server::new(kind).started();
        fill(&mut server.client(), &model);
        server.client().call(&["FUNCTION", "LOAD", LIBRARY]);
        assert!(Model::read(&saved(&server)[..]).unwrap() == model, "{kind:?}");
    }
}

#[test]
fn their_streams_read_as_they_report_them() {
    for kind in [Kind::Redis, Kind::Valkey] {
        let server = Server::new(kind).started();
        add_streams(&mut server.client(), 250);
        let model = Model::read(&saved(&server)[..]).unwrap();
        let Data::Stream(stream) = &model.keys[&(0, b"stream".into())].1 else { panic!("not a stream") };

        let entries = stream.nodes.iter().flat_map(|node| node.entries()).map(|entry| {
            let fields = entry.fields().flat_map(|(name, value)| [name, value].map(|each| Reply::bulk(each.bytes())));
            Reply::Array(vec![Reply::bulk(entry.id.to_string()), Reply::Array(fields.collect())])
        });
        assert_eq!(Reply::Array(entries.collect()), server.client().run("XRANGE stream - +"));

        let (state, id) = (stream.state, |ms| StreamId { ms, seq: 1000 - ms });
        assert_eq!((stream.nodes.len(), state.length, state.entries_added), (3, 248, 250));
        assert_eq!([state.first_id, state.max_deleted_id, state.last_id], [id(2), id(4), id(250)]);
        let [late, readers] = &stream.groups[..] else { panic!("not two groups") };
        assert_eq!((&late.name[..], late.last_delivered_id, late.entries_read), (&b"late"[..], id(250), None));
        assert!(
            readers.pending.iter().map(|entry| (entry.id, entry.delivery_count)).eq([2, 3, 5].map(|ms| (id(ms), 1)))
        );
        let owned = Vec::from_iter(readers.consumers.iter().map(|consumer| consumer.pending.clone()));
        assert_eq!(owned, [vec![id(2), id(3)], vec![], vec![id(5)]]);
    }
}

#[test]
fn our_files_pass_their_checker_and_load_with_the_same_content() {
    let mut random = Random::from_env();
    let original = Server::new(Kind::Redis).started();
    fill(&mut original.client(), &Model::random(&mut random, 150, 700));
    add_streams(&mut original.client(), 250);
    original.client().call(&["FUNCTION", "LOAD", LIBRARY]);
    let (model, expected) = (Model::read(&saved(&original)[..]).unwrap(), original.content());
    for compress in [false, true] {
        let file = model.write(compress, &mut random);
        assert!(file.starts_with(b"REDIS0010"));
        for kind in [Kind::Redis, Kind::Valkey] {
            let server = load(kind, &file);
            let check = Command::new(tool("redis-check-rdb")).arg(server.dir().join("dump.rdb")).output().unwrap();
            let report = String::from_utf8_lossy(&check.stdout);
            assert!(check.status.success() && report.contains("Checksum OK"), "{report}");
            assert_eq!(server.client().run("FCALL one 0"), Reply::Integer(1));
            assert!(Model::read(&saved(&server)[..]).unwrap() == model, "{kind:?}, compressed: {compress}");
            if kind == Kind::Redis {
                server.content().assert_same_as(&expected, "our file in Redis");
            }
        }
    }
}

#[test]
fn field_expiry_goes_to_valkey_and_back() {
    let fields = [(b"a".into(), (b"1".into(), Some(4_000_000_000_123))), (b"b".into(), (b"two".into(), None))];
    let mut model = Model::default();
    model.keys.insert((0, b"before".into()), (None, Data::String(b"value".into())));
    model.keys.insert((0, b"hash".into()), (None, Data::Hash(fields.into())));
    let file = model.write(true, &mut Random::from_env());
    assert!(file.starts_with(b"VALKEY080"));

    let server = load(Kind::Valkey, &file);
    let times = server.client().run("HPEXPIRETIME hash FIELDS 2 a b").into_items();
    assert_eq!(times, [Reply::Integer(4_000_000_000_123), Reply::Integer(-1)]);
    assert_eq!(Model::read(&saved(&server)[..]).unwrap(), model);
    assert_restores(&mut server.client(), &model.keys[&(0, b"hash".into())].1, false, Header::VALKEY_80);
}

/// Sends a value through the server's RESTORE and DUMP.
fn assert_restores(client: &mut Client, data: &Data, packed: bool, header: Header) {
    let mut encoder = Encoder::new(true);
    data.write(&mut encoder, None, packed);
    let payload = encoder.into_dump();
    assert_eq!(Dump::open(&payload).expect("our own payload").header(), header);
    assert_eq!(client.call(&[&b"RESTORE"[..], b"key", b"0", &payload, b"REPLACE"]), Reply::ok());
    let reply = client.run("DUMP key");
    let mut dump = Dump::open(reply.bytes()).expect("their payload");
    assert!(dump.value().and_then(Data::read).expect("their value") == *data);
}

#[test]
fn payloads_go_through_restore_and_dump_unchanged() {
    let mut values =
        Vec::from_iter(Model::random(&mut Random::from_env(), 60, 200).keys.into_values().map(|key| key.1));
    // At this length their listpacks differ.
    let disputed = vec![b'x'; 16_378];
    values.push(Data::List(vec![disputed.clone()]));
    values.push(Data::Hash([(b"field".into(), (disputed.clone(), None))].into()));
    values.push(Data::SortedSet([(disputed, 1.5)].into()));
    for kind in [Kind::Redis, Kind::Valkey] {
        let server = Server::new(kind).with("sanitize-dump-payload", "yes").started();
        let mut client = server.client();
        for (data, packed) in values.iter().flat_map(|data| [(data, false), (data, true)]) {
            assert_restores(&mut client, data, packed, Header::REDIS_10);
        }
    }
}
