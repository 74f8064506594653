//! Encodings that neither server at hand writes, laid out by hand.

use perdure_formats::rdb::{Stream, StreamId};

use crate::model::{Bytes, Data, Model, file, packed, string};

const TIME: i64 = 4_000_000_000_000;

fn value(header: &str, code: u8, body: &[&[u8]]) -> Data {
    let model = Model::read(&file(header, &[&[code], b"\x01k", &body.concat()])[..]).expect("a sound file");
    model.keys[&(0, b"k".into())].1.clone()
}

fn words(text: &str) -> Vec<Bytes> {
    text.split(' ').map(Bytes::from).collect()
}

/// A ziplist, with its length, from entries that lack the length of the one before.
pub fn ziplist(entries: &[&[u8]]) -> Bytes {
    let (mut body, mut previous) = (Vec::new(), 0);
    for entry in entries {
        body.push(previous);
        body.extend(*entry);
        previous = entry.len() as u8 + 1;
    }
    let total = body.len() as u8 + 11;
    string(&[&[total, 0, 0, 0, total - 1 - previous, 0, 0, 0, entries.len() as u8, 0], &body[..], b"\xff"].concat())
}

#[test]
fn lists_of_every_age() {
    let expected = Data::List(words("a -2 b"));
    assert_eq!(value("REDIS0001", 1, &[b"\x03\x01a\xc0\xfe\x01b"]), expected);
    assert_eq!(value("REDIS0006", 10, &[&ziplist(&[b"\x01a", b"\xfe\xfe", b"\x01b"])]), expected);
    let nodes = [ziplist(&[b"\x01a", b"\xfe\xfe"]), ziplist(&[]), ziplist(&[b"\x01b"])];
    assert_eq!(value("REDIS0009", 14, &[b"\x03", &nodes.concat()]), expected);
    assert_eq!(value("REDIS0010", 18, &[b"\x02\x02", &packed("a -2"), b"\x01\x01b"]), expected);
}

#[test]
fn every_ziplist_entry() {
    let entries: [&[u8]; 8] = [
        b"\xf1",
        b"\xfd",
        b"\xc0\x00\x80",
        b"\xf0\x00\x00\x80",
        b"\xd0\xff\xff\xff\x7f",
        b"\xe0\0\0\0\0\0\0\0\x80",
        b"\x40\x01a",
        b"\x80\0\0\0\x01b",
    ];
    let expected = words("0 12 -32768 -8388608 2147483647 -9223372036854775808 a b");
    assert_eq!(value("REDIS0006", 10, &[&ziplist(&entries)]), Data::List(expected));
}

#[test]
fn old_hashes_and_sorted_sets() {
    let hash = Data::Hash([(b"f".into(), (b"1".into(), None))].into());
    assert_eq!(value("REDIS0003", 9, &[&string(b"\x01\x01f\x01\x021??\xff")]), hash);
    assert_eq!(value("REDIS0003", 9, &[&string(b"\xfe\xfe\x01\0\0\0f\x01\x001\xff")]), hash);
    assert_eq!(value("REDIS0004", 13, &[&ziplist(&[b"\x01f", b"\xf2"])]), hash);

    let scores = [(b"a".into(), f64::NEG_INFINITY), (b"b".into(), 2.5), (b"c".into(), f64::INFINITY)];
    let expected = Data::SortedSet(scores.into());
    assert_eq!(value("REDIS0006", 3, &[b"\x03\x01a\xff\x01b\x032.5\x01c\xfe"]), expected);
    let entries: [&[u8]; 6] = [b"\x01a", b"\x04-inf", b"\x01b", b"\x032.5", b"\x01c", b"\x03inf"];
    assert_eq!(value("REDIS0006", 12, &[&ziplist(&entries)]), expected);
}

#[test]
fn five_layouts_of_field_expiry() {
    let expected = Data::Hash([(b"a".into(), (b"1".into(), Some(TIME))), (b"b".into(), (b"x".into(), None))].into());
    let (time, triples) = (TIME.to_le_bytes(), packed(&format!("a 1 {TIME} b x 0")));
    let (first, second) = (b"\x01a\x011", b"\x01b\x01x");
    assert_eq!(value("REDIS0012", 22, &[b"\x02\x81", &TIME.to_be_bytes(), first, b"\0", second]), expected);
    assert_eq!(value("REDIS0012", 23, &[&triples]), expected);
    assert_eq!(value("REDIS0012", 24, &[&(TIME - 5).to_le_bytes(), b"\x02\x06", first, b"\0", second]), expected);
    assert_eq!(value("REDIS0012", 25, &[&time, &triples]), expected);
    assert_eq!(value("VALKEY080", 22, &[b"\x02", first, &time, second, &[0xff; 8]]), expected);
}

/// A stream with entry 5-1, and a group whose one consumer has it pending.
pub fn stream(version: u8, producers: &[u8], released: &[u8]) -> Bytes {
    let id = [5u64.to_be_bytes(), 1u64.to_be_bytes()].concat();
    let since = |first: u8, bytes: &[u8]| if version >= first { bytes.to_vec() } else { Vec::new() };
    [
        &[1][..],
        &string(&id),
        &packed("1 0 1 f 0 2 0 0 v 4"),
        b"\x01\x05\x01",
        &since(2, b"\x05\x01\0\0\x01"),
        b"\x01\x01g\x05\x01",
        &since(2, b"\x01"),
        b"\x01",
        &id,
        &TIME.to_le_bytes(),
        b"\x03\x01\x01c",
        &TIME.to_le_bytes(),
        &since(3, &(TIME - 1).to_le_bytes()),
        b"\x01",
        &id,
        &since(5, released),
        &since(4, &[b"\x40\x64\x40\x64", producers, b"\0\0"].concat()),
    ]
    .concat()
}

#[test]
fn five_versions_of_a_stream() {
    let id = StreamId { ms: 5, seq: 1 };
    for (version, code) in (1..).zip([15, 19, 21, 26, 27]) {
        let Data::Stream(Stream { nodes, state, groups }) = value("REDIS0014", code, &[&stream(version, b"\0", b"\0")])
        else {
            panic!("not a stream")
        };
        assert!(nodes[0].entries().map(|entry| entry.id).eq([id]));
        assert_eq!((state.length, state.first_id, state.last_id, state.entries_added), (1, id, id, 1));
        assert_eq!((groups[0].entries_read, groups[0].pending[0].delivery_count), (Some(1), 3));
        assert_eq!(groups[0].consumers[0].active_time_ms, if version >= 3 { TIME - 1 } else { TIME });
    }
}

#[test]
fn a_streams_length_is_counted_and_deleted_entries_that_are_out_of_order_go() {
    let read = |node: &str, last_ms: u8| {
        let body: [&[u8]; 4] = [b"\x01", &string(&[0; 16]), &packed(node), &[7, last_ms, 0, 0]];
        let Data::Stream(stream) = value("REDIS0009", 15, &body) else { panic!("not a stream") };
        assert_eq!(stream.state.length, 2);
        string(stream.nodes[0].listpack.as_bytes())
    };
    // Entries 1-0 and 2-0, and a deleted 9-0.
    let (in_the_middle, at_the_end) = ("2 1 0 0 2 1 0 3 3 9 0 3 2 2 0 3", "2 1 0 0 2 1 0 3 2 2 0 3 3 9 0 3");
    let without = packed("2 0 0 0 2 1 0 3 2 2 0 3");
    assert_eq!(read(in_the_middle, 9), without);
    assert_eq!(read(at_the_end, 2), without);
    assert_eq!(read(at_the_end, 9), packed(at_the_end));
}

#[test]
fn slot_info_is_passed_over_and_expiry_may_be_in_seconds() {
    let bytes = file("REDIS0099", &[b"\xf4\x7f\xff\x01\x01\xfd", &2_000_000_000i32.to_le_bytes(), b"\0\x01k\x01v"]);
    let keys = Model::read(&bytes[..]).unwrap().keys;
    assert_eq!(keys, [((0, b"k".into()), (Some(2_000_000_000_000), Data::String(b"v".into())))].into());
}
