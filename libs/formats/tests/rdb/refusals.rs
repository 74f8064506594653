//! What would be lost or is unsound is refused, by name and place.

use perdure_formats::rdb::{Problem, Reader};

use crate::layouts::{stream, ziplist};
use crate::model::{Model, file, packed, string};

/// The id of a module's type called `ReJSON-RL`, at its version 3.
const MODULE_ID: &[u8] = b"\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03";

fn refusal(header: &str, records: &[&[u8]]) -> String {
    Model::read(&file(header, records)[..]).expect_err("the file is refused").to_string()
}

fn assert_value_refused(header: &str, code: u8, body: &[&[u8]], reason: &str) {
    let message = refusal(header, &[b"\0\x01a\x01b", &[code], b"\x04key\n", &body.concat()]);
    assert_eq!(message, format!("{reason} (key \"key\\n\", type {code}, offset 14)"));
}

#[test]
fn values_that_we_cannot_hold() {
    let refused = |header, code, body: &[u8], what| {
        assert_value_refused(header, code, &[body], &format!("{what} is not supported"));
    };
    refused("REDIS0009", 7, MODULE_ID, "module data of type ReJSON-RL");
    refused("REDIS0014", 28, b"", "Redis's array type");
    refused("VALKEY081", 23, b"", "Valkey's path hash type");
    refused("VALKEY082", 24, b"", "an unknown type of value");
    refused("REDIS0009", 30, b"", "an unknown type of value");
    refused("REDIS0013", 26, &stream(4, b"\x01", b"\0"), "a stream with idempotent producers");
    refused("REDIS0014", 27, &stream(5, b"\0", b"\x01"), "a stream with entries released by XNACK");
}

#[test]
fn records_that_we_cannot_hold() {
    for (header, code, what) in [
        ("REDIS0009", 247, "module data of type ReJSON-RL"),
        ("REDIS0010", 246, "a function from a release candidate of Redis 7.0"),
        ("REDIS0013", 243, "a module's metadata on a key"),
        ("VALKEY080", 243, "an unfinished slot import"),
        ("REDIS0015", 242, "an unknown kind of record"),
    ] {
        assert_eq!(
            refusal(header, &[&[code], MODULE_ID]),
            format!("{what} is not supported (opcode {code}, offset 9)")
        );
    }
    assert_eq!(refusal("REDIS0010", &[b"\xf9\x01"]), "an expiry or access time has no key (opcode 255, offset 9)");
}

#[test]
fn collections_that_break_their_rules() {
    let refused = |code, body: &[u8], reason| assert_value_refused("REDIS0012", code, &[body], reason);
    let twice = "a packed collection holds a field or member twice";
    refused(20, &packed("a b a"), twice);
    refused(16, &packed("a 1 b 2 a 3"), twice);
    refused(17, &packed("a 1 a 2"), twice);
    refused(13, &ziplist(&[b"\x017", b"\xf1", b"\xf8", b"\xf1"]), twice);
    refused(20, &string(b"\x0c\0\0\0\x02\0\x817\x02\x07\x01\xff"), twice);
    refused(16, &packed("a 1 b"), "a packed collection ends in the middle of a field or member");
    refused(17, &packed("a 2 b 1"), "a packed sorted set is out of order");
    refused(17, &packed("9 1 10 1"), "a packed sorted set is out of order");
    refused(17, &packed("a nan"), "a score is not a number");
    refused(5, &[&b"\x01\x01a"[..], &f64::NAN.to_le_bytes()].concat(), "a score is not a number");
    refused(3, b"\x01\x01a\xfd", "a score is not a number");
    refused(11, &string(b"\x02\0\0\0\x02\0\0\0\x05\0\x05\0"), "an intset is malformed");
    refused(18, b"\x01\x03", "a list node is neither plain nor packed");
    refused(23, &packed("a 1 soon"), "a field's expiry is not a time");
}

#[test]
fn streams_that_break_their_rules() {
    let refused = |sound: &[u8], unsound: &[u8], reason| {
        let mut body = stream(2, b"", b"");
        let at = body.windows(sound.len()).rposition(|window| window == sound).expect("the bytes to change");
        body.splice(at..at + sound.len(), unsound.iter().copied());
        assert_value_refused("REDIS0010", 19, &[&body], reason);
    };
    let node = packed("1 0 1 f 0 2 0 0 v 4");
    for unsound in ["2 0 1 f 0 2 0 0 v 4", "1 0 1 f 0 2 0 0 v 5", "1 0 1 f 0 2 0 0 v", "2 0 1 f 0 2 0 0 v 4 2 0 0 v 4"]
    {
        refused(&node, &packed(unsound), "a stream node is malformed or out of order");
    }
    refused(&1u64.to_be_bytes(), &2u64.to_be_bytes(), "a pending stream entry does not have exactly one consumer");
}

#[test]
fn a_huge_length_is_not_believed() {
    let huge = b"\x81\x3f\xff\xff\xff\xff\xff\xff\xff";
    assert_value_refused("REDIS0010", 0, &[huge], "the data ends too early");
    assert_value_refused("REDIS0010", 0, &[b"\x81", &[0xff; 8]], "the data ends too early");
    assert_value_refused("REDIS0010", 0, &[b"\xc3\x02", huge, b"\0a"], "a compressed string is malformed");
    for code in [1, 2, 4, 5, 19] {
        assert_value_refused("REDIS0010", code, &[huge], "a string has an unknown encoding");
    }
}

#[test]
fn other_files() {
    for start in ["*2\r\n$6\r\nSELECT", "REDIS00x0", "REDIS0000", "redis0010"] {
        assert!(matches!(Reader::new(start.as_bytes()).err().unwrap().problem(), Problem::NotRdb), "{start}");
    }
    assert!(matches!(Reader::new(&b"VCS\x01\x01\0\x01.."[..]).err().unwrap().problem(), Problem::Unsupported(_)));
}
