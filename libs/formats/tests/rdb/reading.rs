//! The reader as a stream: its buffer, its position, its end.

use std::io::{self, Read};

use perdure_formats::rdb::{Encoder, Header, Problem, Reader, Record, Value, has_magic};
use perdure_harness::Random;

use crate::model::{Data, Model, file};

/// Gives its bytes in pieces of any size, with interruptions.
struct Trickle<'a>(&'a [u8], Random);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.1.pick(&[0, 1, 1, 2, 7, 100, 5000]) {
            0 => Err(io::ErrorKind::Interrupted.into()),
            most => (&mut self.0).take(most).read(buffer),
        }
    }
}

#[test]
fn the_size_of_reads_does_not_matter() {
    let mut random = Random::from_env();
    let mut model = Model::random(&mut random, 300, 300);
    model.keys.insert((0, random.bytes(300_000)), (None, Data::String(random.bytes(1_000_000))));
    model.keys.insert((1, vec![1; 300_000]), (None, Data::String(vec![2; 1_000_000])));
    for compress in [false, true] {
        let bytes = model.write(compress, &mut random);
        assert!(Model::read(&bytes[..]).unwrap() == model);
        assert!(Model::read(Trickle(&bytes, random.fork())).unwrap() == model);
    }
}

/// Matches of every length and distance, so that some straddle each edge of the decompressor's window.
fn repetitive(random: &mut Random, len: usize) -> Vec<u8> {
    let mut bytes = random.bytes(9000);
    while bytes.len() < len {
        let (fresh, from) = (random.below(40), bytes.len() - 1 - random.below(8192));
        (from..from + random.below(300)).for_each(|index| bytes.push(bytes[index]));
        bytes.extend(random.bytes(fresh));
    }
    bytes
}

#[test]
fn long_strings_are_read_in_pieces_wherever_they_stand_and_their_damage_is_noticed() {
    let mut random = Random::from_env();
    let [a, b] = [140_000, 400_000].map(|len| repetitive(&mut random, len));
    let fields = [(b"short".into(), (b.clone(), None)), (a.clone(), (b.clone(), None))];
    let mut model = Model::random(&mut random, 5, 5);
    model.keys.insert((0, a.clone()), (None, Data::String(b.clone())));
    model.keys.insert((0, b"hash".into()), (None, Data::Hash(fields.into())));
    model.keys.insert((0, b"sorted set".into()), (None, Data::SortedSet([(a, 1.0)].into())));
    for compress in [false, true] {
        let bytes = model.write(compress, &mut random);
        assert!(Model::read(Trickle(&bytes, random.fork())).unwrap() == model);
        let is_verified = |bytes: &[u8]| {
            let mut reader = Reader::new(bytes).unwrap();
            while let Ok(Some(_)) = reader.next_record() {}
            reader.checksum_verified()
        };
        assert!(is_verified(&bytes));
        for _ in 0..20 {
            let (at, mut damaged) = (9 + random.below(bytes.len() - 9), bytes.clone());
            damaged[at] ^= 1 + random.below(255) as u8;
            assert!(!is_verified(&damaged), "byte {at}");
            assert!(matches!(Model::read(&bytes[..at]).unwrap_err().problem(), Problem::Truncated), "byte {at}");
        }
    }
}

#[test]
fn a_long_compressed_string_must_have_its_stated_length() {
    let runs = [&b"\0a"[..], &b"\xe0\xff\0".repeat(1000)].concat();
    for (len, is_right) in [(264_000, false), (264_001 - 264, false), (264_001, true), (264_002, false)] {
        let lengths = [runs.len() as u32, len].map(|len| [&[0x80][..], &len.to_be_bytes()].concat()).concat();
        let read = Model::read(&file("REDIS0010", &[b"\0\x01k\xc3", &lengths, &runs])[..]);
        let problem = read.err().map(|error| error.problem().to_string());
        assert_eq!(problem.as_deref(), (!is_right).then_some("a compressed string is malformed"), "{len}");
    }
}

#[test]
fn values_may_be_left_unread_and_what_follows_the_end_is_given_back() {
    let mut random = Random::from_env();
    let model = Model::random(&mut random, 100, 50);
    let (snapshot, commands) = (model.write(true, &mut random), random.bytes(400_000));
    let bytes = [&snapshot[..], &commands].concat();
    let (mut reader, mut keys) = (Reader::new(&bytes[..]).unwrap(), Vec::new());
    while let Some(record) = reader.next_record().unwrap() {
        if let Record::Key(entry) = record {
            keys.push((entry.db, entry.key.to_vec()));
            if let Value::Hash(mut fields) = entry.value {
                fields.next_field().unwrap();
            }
        }
    }
    assert!(keys.iter().eq(model.keys.keys()));
    assert!(reader.next_record().unwrap().is_none() && reader.checksum_verified());
    assert_eq!((reader.header(), reader.position()), (Header::REDIS_10, snapshot.len() as u64));
    let (buffered, unread) = reader.into_rest();
    assert!([&buffered[..], unread].concat() == commands);
}

#[test]
fn a_collection_is_taken_from_the_source_as_it_is_pulled() {
    let mut encoder = Encoder::new(false);
    encoder.begin_set(Some(b"key"), 500_000);
    (0..500_000).for_each(|member| encoder.member(member));
    let bytes = encoder.into_file();
    let mut reader = Reader::new(&bytes[..]).unwrap();
    let Some(Record::Key(entry)) = reader.next_record().unwrap() else { panic!("not a key") };
    let Value::Set(mut members) = entry.value else { panic!("not a set") };
    assert_eq!(members.next_member().unwrap(), Some(&b"0"[..]));
    assert_eq!(members.remaining(), 499_999);
    assert!(reader.into_rest().1.len() > bytes.len() / 2);
}

#[test]
fn a_wrong_checksum_is_an_error_unless_it_is_zero_or_skipped() {
    let mut bytes = Encoder::new(false).into_file();
    bytes[10] ^= 1;
    assert!(matches!(Model::read(&bytes[..]).unwrap_err().problem(), Problem::Checksum { .. }));
    let mut skipping = Reader::new(&bytes[..]).unwrap();
    skipping.skip_checksum();
    let zero = file("REDIS0010", &[]);
    for mut reader in [skipping, Reader::new(&zero[..]).unwrap(), Reader::new(&b"REDIS0004\xff"[..]).unwrap()] {
        assert!(reader.next_record().unwrap().is_none() && !reader.checksum_verified());
    }
}

#[test]
fn an_error_of_the_source_is_passed_on() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("bad sector"))
        }
    }
    let error = Model::read(b"REDIS0010\0\x01k".chain(Broken)).unwrap_err();
    assert_eq!(error.to_string(), "cannot read: bad sector (key \"k\", type 0, offset 9)");
}

#[test]
fn the_magic_tells_a_snapshot_from_commands() {
    assert!(has_magic(b"REDIS0010") && has_magic(b"VALKEY"));
    assert!(!has_magic(b"*2\r\n$6\r\nSELECT") && !has_magic(b"#TS:1\r\n") && !has_magic(b""));
}
