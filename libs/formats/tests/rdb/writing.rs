//! The encoder's own promises.

use perdure_formats::rdb::{Checksum, Encoder, Header, Reader, Record};
use perdure_harness::Random;

#[test]
fn a_file_may_be_drained_at_any_moment_and_get_its_header_last() {
    let steps: [fn(&mut Encoder); 5] = [
        |encoder| encoder.string_value(Some(b"key"), b"value"),
        |encoder| encoder.begin_expiring_hash(Some(b"hash"), 2),
        |encoder| encoder.expiring_field(b"a", 1, Some(5)),
        |encoder| encoder.expiring_field(b"b", i64::MAX, None),
        Encoder::end,
    ];
    let (mut encoder, mut checksum, mut file) = (Encoder::new(true), Checksum::new(), vec![0; 9]);
    for (index, step) in steps.into_iter().enumerate() {
        step(&mut encoder);
        assert_eq!(encoder.header(), if index == 0 { Header::REDIS_10 } else { Header::VALKEY_80 });
        checksum.update(encoder.bytes());
        file.append(encoder.buffer());
    }
    file[..9].copy_from_slice(&encoder.header().to_bytes());
    file.extend(checksum.finish(encoder.header()));

    let (mut reader, mut records) = (Reader::new(&file[..]).unwrap(), 0);
    while reader.next_record().unwrap().is_some() {
        records += 1;
    }
    assert_eq!((records, reader.checksum_verified()), (2, true));
}

#[test]
fn what_is_said_about_a_key_comes_back_with_that_key_alone() {
    let mut encoder = Encoder::new(false);
    encoder.aux(b"ctime", b"1700000000");
    encoder.select(16_384);
    encoder.size_hint(1 << 32, 64);
    encoder.expiry(-5);
    encoder.idle(70);
    encoder.frequency(200);
    encoder.string_value(Some(b"first"), b"");
    encoder.string_value(Some(b"second"), b"");
    let file = encoder.into_file();

    let mut reader = Reader::new(&file[..]).unwrap();
    assert!(matches!(reader.next_record(), Ok(Some(Record::Aux { name: b"ctime", value: b"1700000000" }))));
    assert!(matches!(reader.next_record(), Ok(Some(Record::Select(16_384)))));
    assert!(matches!(reader.next_record(), Ok(Some(Record::SizeHint { keys: 0x1_0000_0000, expiring: 64 }))));
    for expected in [(16_384, Some(-5), Some(70), Some(200)), (16_384, None, None, None)] {
        let Some(Record::Key(entry)) = reader.next_record().unwrap() else { panic!("not a key") };
        assert_eq!((entry.db, entry.expiry_ms, entry.idle_seconds, entry.frequency), expected);
    }
}

#[test]
fn compression_resumes_after_a_run_of_noise() {
    let (mut random, mut encoder) = (Random::from_env(), Encoder::new(true));
    (0..1000).for_each(|_| encoder.string_value(None, &random.bytes(64)));
    encoder.buffer().clear();
    (0..1000).for_each(|_| encoder.string_value(None, &[b'a'; 64]));
    assert!(encoder.bytes().len() < 16_000, "{} bytes", encoder.bytes().len());
}
