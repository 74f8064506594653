//! Every form of every type through RDB, commands and DUMP, and what the digest tells apart.

use std::collections::BTreeSet;

use perdure_formats::listpack::Listpack;
use perdure_formats::rdb::{Encoder, Reader, Record};
use perdure_store::digest::{self, Digest};
use perdure_store::keyspace::Clock;
use perdure_store::load;
use perdure_store::room::Room;
use perdure_store::save::{self, Format, Preamble, Writer};
use perdure_store::table::KeyHash;
use perdure_store::types::{Frozen, Limits, Object};

use crate::session::{START, Session, split_commands};

pub const RDB: Format = Format::Rdb { compress: true, checksum: true };

fn every_form() -> Session {
    let mut session = Session::new();
    for (db, size) in [(0, 5), (0, 3000), (2, 200), (3, 1)] {
        session.db = db;
        session.fill(&format!("RPUSH list{size}"), size, |index| format!("element{index} {index}"));
        session.fill(&format!("HSET hash{size}"), size, |index| format!("{index} {}", "v".repeat(index % 1100 + 1)));
        session.fill(&format!("SADD set{size}"), size, |index| format!("member{index}"));
        session.fill(&format!("SADD integers{size}"), size, |index| (index * index * index).to_string());
        session.fill(&format!("ZADD sorted{size}"), size, |index| format!("{} m{index}", (index % 50) as f64 / 7.0));
        session.run(&format!("ZADD sorted{size} inf top -inf bottom -0 zero"));
        session.run(&format!("SET string{size} {} PX {size}", "s".repeat(size)));
        session.run(&format!("EXPIRE list{size} 100"));
    }
    session.db = 0;
    session
}

/// Saves in small steps, running `meanwhile` before each batch is written. Returns the file and its largest piece.
pub fn save(session: &mut Session, format: Format, mut meanwhile: impl FnMut(&mut Session)) -> (Vec<u8>, usize) {
    let (mut file, mut largest) = (Vec::new(), 0);
    let mut sink = |piece: &[u8]| {
        largest = largest.max(piece.len());
        file.extend_from_slice(piece);
        Ok(())
    };
    let mut writer = Writer::new(format, Preamble::of(&session.keyspace, vec![("name".into(), "value".into())]));
    session.keyspace.begin_snapshot();
    while session.keyspace.is_snapshot_running() || !session.keyspace.pending_batch().is_empty() {
        session.keyspace.advance_snapshot(1, usize::MAX);
        let batch = session.keyspace.take_batch();
        meanwhile(session);
        writer.write(batch, &mut sink).expect("the sink takes all");
    }
    if let Some(header) = writer.finish(&mut sink).expect("the sink takes all") {
        file[..header.len()].copy_from_slice(&header);
    }
    (file, largest)
}

/// The keys of a file, and its other records in words.
pub fn load(file: &[u8], limits: &Limits) -> Result<(Session, Vec<String>), load::Error> {
    let (mut session, mut notes, mut reader) = (Session::new(), Vec::new(), Reader::new(file)?);
    while let Some(record) = reader.next_record()? {
        match record {
            Record::Key(record) => {
                let db = record.db as usize;
                let Some(entry) = load::entry(record, limits)? else { continue };
                assert!(session.keyspace.load(db, KeyHash::of(entry.key()), entry).is_ok());
            }
            Record::Aux { name, value } => notes.push(format!("{}={}", name.escape_ascii(), value.escape_ascii())),
            Record::Function(source) => notes.push(source.escape_ascii().to_string()),
            Record::SizeHint { keys, expiring } => notes.push(format!("{keys} keys, {expiring} expiring")),
            Record::Select(_) => {}
        }
    }
    notes.extend(reader.checksum_verified().then(|| "checksum".into()));
    Ok((session, notes))
}

fn overwrite(session: &mut Session) {
    for (db, size) in [(2, 200), (0, 3000), (0, 5)] {
        session.db = db;
        for line in ["LPOP list# 2", "RPUSH list# new", "HSET hash# 1 new", "SPOP set#", "ZINCRBY sorted# 1 m1"] {
            session.run(&line.replace('#', &size.to_string()));
        }
    }
}

#[test]
fn an_rdb_holds_the_cut_and_loads_under_any_limits() {
    for format in [RDB, Format::Rdb { compress: false, checksum: false }] {
        let mut session = every_form();
        let at_cut = session.digest();
        let (file, largest_piece) = save(&mut session, format, overwrite);
        assert_ne!(session.digest(), at_cut);
        assert!(file.starts_with(b"REDIS0010") && largest_piece < 512 << 10);
        for size in [0, 128, 10_000] {
            let limits = Limits {
                list_listpack_size: size as i64,
                hash_listpack_entries: size,
                set_intset_entries: size,
                set_listpack_entries: size,
                zset_listpack_entries: size,
                ..Limits::default()
            };
            let (loaded, notes) = load(&file, &limits).unwrap();
            assert_eq!((loaded.digest(), notes.contains(&"checksum".into())), (at_cut, format == RDB));
        }
    }
}

#[test]
fn an_rdb_has_its_preamble_and_one_size_hint_for_each_database() {
    let mut session = every_form();
    session.keyspace.load_library(b"library".into());
    let (_, notes) = load(&save(&mut session, RDB, overwrite).0, &Limits::default()).unwrap();
    let (large, small) = ("12 keys, 4 expiring", "6 keys, 2 expiring");
    assert_eq!(notes, ["name=value", "library", large, small, small, "checksum"]);
}

#[test]
fn an_empty_keyspace_gives_a_whole_file() {
    let (loaded, notes) = load(&save(&mut Session::new(), RDB, |_| {}).0, &Limits::default()).unwrap();
    assert_eq!((loaded.digest(), notes), (Digest::default(), vec!["name=value".into(), "checksum".into()]));
    assert_eq!(save(&mut Session::new(), Format::Commands, |_| {}).0, b"");
}

fn with_field_expiry() -> Session {
    let mut session = every_form();
    session.run("HEXPIRE hash5 10 FIELDS 2 0 3");
    session.fill("HEXPIRE hash3000 20 FIELDS 1000", 1000, |index| (index * 2).to_string());
    session
}

#[test]
fn field_expiry_makes_the_file_valkeys() {
    let mut session = with_field_expiry();
    let (file, _) = save(&mut session, RDB, |_| {});
    assert!(file.starts_with(b"VALKEY080"));
    let (mut loaded, _) = load(&file, &Limits::default()).unwrap();
    assert_eq!(loaded.digest(), session.digest());
    loaded.clock = Clock::Live(START + 20_001);
    assert_eq!(loaded.run("HLEN hash5") + &loaded.run("HLEN hash3000"), ":3:2000");
}

#[test]
fn commands_rebuild_the_cut_with_64_items_in_each() {
    let mut session = with_field_expiry();
    session.keyspace.load_library(b"library".into());
    let at_cut = session.digest();
    let (file, largest_piece) = save(&mut session, Format::Commands, overwrite);
    assert!(file.len() > 1 << 20 && largest_piece < 512 << 10);
    assert_eq!(Session::replaying(&file).digest(), at_cut);
    let commands = split_commands(&file);
    assert_eq!(commands[0], ["FUNCTION", "LOAD", "library"]);
    assert_eq!(commands.iter().map(Vec::len).max(), Some(2 + 2 * 64));
}

#[test]
fn a_dump_restores_the_value_in_the_same_encoding() {
    let session = with_field_expiry();
    for entry in session.keyspace.tables().flat_map(|table| table.iter()) {
        let restored =
            load::restore(b"other", &save::dump(entry, true), entry.expiry(), &session.limits, Room::ANY).unwrap();
        assert_eq!(digest::of_entry(&restored), digest::of_entry(entry));
        assert_eq!(restored.object().map(Object::encoding), entry.object().map(Object::encoding));
    }
}

#[test]
fn a_list_element_whose_packed_form_is_disputed_is_written_plain() {
    let mut session = Session::new();
    session.limits.list_listpack_size = -5;
    session.run(&format!("RPUSH list a {} b", "x".repeat(16_378)));
    let entry = session.keyspace.table(0).get(b"list").unwrap();
    let payload = save::dump(entry, false);
    assert_eq!(payload[1], 3, "a node for each element");
    let restored = load::restore(b"list", &payload, None, &session.limits, Room::ANY).unwrap();
    assert_eq!(digest::of_entry(&restored), digest::of_entry(entry));
}

#[test]
fn a_huge_chunk_in_a_file_is_cut_up() {
    let mut encoder = Encoder::new(false);
    encoder.begin_list(Some(b"list"), 1);
    encoder.list_chunk(&Listpack::from_iter(0..100_000));
    let (mut loaded, _) = load(&encoder.into_file(), &Limits::default()).unwrap();
    assert_eq!(loaded.run("LRANGE list 70000 70001"), "*2 70000 70001");
    let frozen = loaded.keyspace.table(0).get(b"list").unwrap().object().unwrap().freeze();
    assert!(matches!(frozen, Frozen::List(chunks) if chunks.iter().all(|chunk| chunk.byte_len() <= 8192)));
}

/// A file with one collection of the given type and members.
pub fn file_with(type_name: &str, members: &[i64]) -> Vec<u8> {
    let (mut encoder, key) = (Encoder::new(false), Some(&b"key"[..]));
    match type_name {
        "set" => encoder.begin_set(key, members.len()),
        "hash" => encoder.begin_hash(key, members.len()),
        _ => encoder.begin_sorted_set(key, members.len()),
    }
    for (index, &member) in members.iter().enumerate() {
        match type_name {
            "set" => encoder.member(member),
            "hash" => encoder.field(member, index as i64),
            _ => encoder.scored_member(member, index as f64),
        }
    }
    encoder.into_file()
}

#[test]
fn a_duplicate_is_refused_and_an_empty_collection_is_skipped() {
    for type_name in ["set", "hash", "zset"] {
        for size in [3, 3000] {
            let members: Vec<i64> = (0..size).chain([1]).collect();
            let error = load(&file_with(type_name, &members), &Limits::default()).err().unwrap();
            assert_eq!(error.to_string(), format!("a {type_name} holds a field or member twice (key \"key\")"));
        }
        assert_eq!(load(&file_with(type_name, &[]), &Limits::default()).unwrap().0.keyspace.key_count(), 0);
    }
}

#[test]
fn any_difference_in_content_changes_the_digest() {
    let scripts = [
        "SET k a",
        "SET k a PX 5",
        "SET k a PX 6",
        "SET j a",
        "SET k a;MOVE k 1",
        "RPUSH k a",
        "RPUSH k a b",
        "RPUSH k b a",
        "RPUSH k ab",
        "SADD k a",
        "SADD k a b",
        "HSET k a b",
        "HSET k b a",
        "HSET k a 1 b 2",
        "HSET k a 2 b 1",
        "HSETEX k PX 5 FIELDS 1 a b",
        "ZADD k 1 a",
        "ZADD k 2 a",
    ];
    let digests = scripts.map(|script| {
        let mut session = Session::new();
        script.split(';').for_each(|line| drop(session.run(line)));
        session.digest().to_string()
    });
    assert_eq!(BTreeSet::from(digests).len(), scripts.len());
    assert_eq!(Session::new().digest().to_string(), "0".repeat(40));
}
