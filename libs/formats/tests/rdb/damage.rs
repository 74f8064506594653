//! No cut or changed byte goes unnoticed, and none causes a panic.

use perdure_formats::rdb::{Dump, Encoder, Problem, Reader};
use perdure_harness::{Kind, Random, Server};

use crate::layouts::{stream, ziplist};
use crate::model::{Bytes, Data, Model, file, packed, string};
use crate::peers::{add_streams, saved};

fn sound_file(random: &mut Random) -> Bytes {
    let server = Server::new(Kind::Valkey).started();
    add_streams(&mut server.client(), 8);
    let mut model = Model::read(&saved(&server)[..]).expect("a sound file");
    model.keys.extend(Model::random(random, 15, 4).keys);
    model.write(true, random)
}

#[test]
fn every_cut_is_reported_as_one() {
    let bytes = sound_file(&mut Random::from_env());
    for cut in 0..bytes.len() {
        let error = Model::read(&bytes[..cut]).unwrap_err();
        assert!(matches!(error.problem(), Problem::Truncated) && error.offset() <= cut as u64, "{cut}: {error}");
    }
}

#[test]
fn every_changed_byte_after_the_header_is_noticed() {
    let mut random = Random::from_env();
    let bytes = sound_file(&mut random);
    for at in 9..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[at] ^= 1 + random.below(255) as u8;
        // A new end marker before eight zeros makes a sound, shorter file.
        let mut reader = Reader::new(&damaged[..]).unwrap();
        while let Ok(Some(_)) = reader.next_record() {}
        assert!(!reader.checksum_verified(), "byte {at}");
        assert!(reader.next_record().is_err() || reader.position() < bytes.len() as u64, "byte {at}");
    }
}

/// With no checksum to stop it, damage reaches the decoders, and whatever they let through must be sound.
#[test]
fn what_survives_damage_can_be_written_and_read_again() {
    let mut random = Random::from_env();
    let current = sound_file(&mut random);
    let records: [&[u8]; 12] = [
        b"\x09\x01a",
        &string(b"\x01\x01f\x01\x021??\xff"),
        b"\x0c\x01b",
        &ziplist(&[b"\x01a", b"\xc0\x01\x02", b"\x01b", b"\x039e9"]),
        b"\x17\x01c",
        &packed("a 1 99 b x 0"),
        b"\x0f\x01d",
        &stream(1, b"", b""),
        b"\x1b\x01e",
        &stream(5, b"\0", b"\0"),
        b"\x03\x01f\x01\x01a\x032.5\x01\x01g\x02\x01a\x01b",
        b"\x18\x01h\0\0\0\0\0\0\0\x7f\x01\x05\x01a\x01b",
    ];
    let mut survivors = 0;
    for bytes in [file("REDIS0012", &records), file("REDIS0010", &[&current[9..current.len() - 9]])] {
        assert!(Model::read(&bytes[..]).is_ok());
        for _ in 0..4000 {
            let mut damaged = bytes.clone();
            for _ in 0..=random.below(3) {
                let (at, any) = (random.below(bytes.len()), random.next_u64() as u8);
                damaged[at] = random.pick(&[any, any, 0, 0x80, 0x81, 0xff, bytes[at].wrapping_add(1)]);
            }
            if let Ok(model) = Model::read(&damaged[..]) {
                let again = Model::read(&model.write(true, &mut random)[..]).unwrap();
                assert!(again.keys.keys().eq(model.keys.keys()));
                survivors += 1;
            }
        }
    }
    assert!(survivors > 0);
}

#[test]
fn a_damaged_payload_does_not_open() {
    let mut encoder = Encoder::new(false);
    Data::List(vec![b"one".into(), b"2".into()]).write(&mut encoder, None, true);
    let payload = encoder.into_dump();
    assert!(Dump::open(&payload).is_ok());
    for at in 0..payload.len() {
        let mut damaged = payload.clone();
        damaged[at] ^= 1;
        assert!(Dump::open(&damaged).is_err() && Dump::open(&payload[..at]).is_err(), "byte {at}");
    }
}
