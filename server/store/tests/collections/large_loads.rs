//! Collections that a load takes in many runs, and checking a file without loading it.

use perdure_formats::rdb::{Consumer, Encoder, Group, PendingEntry, Reader, Record, Stream, StreamId};
use perdure_store::keyspace::Clock;
use perdure_store::load;
use perdure_store::types::Limits;

use crate::files::{RDB, file_with, load, save};
use crate::session::{START, Session};

/// What checking the one key of a file says.
fn verify(file: &[u8]) -> Result<(), String> {
    let [mut first, mut second] = [(); 2].map(|()| Reader::new(file).expect("a header"));
    let (Ok(Some(Record::Key(first))), Ok(Some(Record::Key(second)))) = (first.next_record(), second.next_record())
    else {
        panic!("not a key")
    };
    let suspects = load::verify(first, file.len() as u64).map_err(|error| error.to_string())?;
    suspects.map_or(Ok(()), |it| it.settle(second, &Limits::default())).map_err(|error| error.to_string())
}

#[test]
fn collections_of_many_runs_load_as_they_were_and_take_writes() {
    const COUNT: usize = 70_000;
    let mut session = Session::new();
    session.fill("SADD set", COUNT, |index| format!("m{index}"));
    session.fill("HSET hash", COUNT, |index| format!("f{index} {index}"));
    session.run("HPEXPIRE hash 5 FIELDS 1 f7");
    session.fill("ZADD sorted", COUNT, |index| format!("{} m{index}", index % 1000 * (index % 3)));
    session.fill("HSET wide", 50, |index| format!("f{index} {}", "v".repeat(index * 6000 + 1)));
    let (mut loaded, _) = load(&save(&mut session, RDB, |_| {}).0, &Limits::default()).unwrap();
    assert_eq!(loaded.digest(), session.digest());
    [loaded.clock, session.clock] = [Clock::Live(START + 6); 2];
    for line in ["HLEN hash", "ZRANK sorted m69999", "ZREM sorted m3", "ZADD sorted 0 m4", "SREM set m1 none"] {
        assert_eq!(loaded.run(line), session.run(line), "{line}");
    }
    assert_eq!(loaded.digest(), session.digest());
}

#[test]
fn a_duplicate_is_found_however_far_apart_with_or_without_a_load() {
    for (type_name, count) in [("set", 300_000), ("set", 3), ("hash", 70_000), ("zset", 70_000)] {
        let mut members: Vec<i64> = (0..count).collect();
        assert_eq!(verify(&file_with(type_name, &members)), Ok(()));
        members.push(1);
        let file = file_with(type_name, &members);
        let expected = format!("a {type_name} holds a field or member twice (key \"key\")");
        assert_eq!(load(&file, &Limits::default()).err().unwrap().to_string(), expected);
        assert_eq!(verify(&file), Err(expected));
    }
}

#[test]
fn each_pending_entry_must_have_one_consumer_with_or_without_a_load() {
    let id = |&ms: &u64| StreamId { ms, seq: 0 };
    type Ids = &'static [u64];
    let cases: [(Ids, [Ids; 2], bool); 8] = [
        (&[1, 2, 3], [&[1, 3], &[2]], true),
        (&[3, 1, 2], [&[2], &[3, 1]], true),
        (&[1, 2], [&[1], &[]], false),
        (&[1, 2], [&[1], &[1]], false),
        (&[1], [&[1], &[2]], false),
        (&[1, 1], [&[1], &[1]], false),
        (&[1, 2, 1], [&[1, 2], &[1]], false),
        (&[0], [&[0], &[]], false),
    ];
    for (pending, owned, is_sound) in cases {
        let consumer = |(name, ids): (&str, &[u64])| Consumer {
            name: name.into(),
            pending: ids.iter().map(id).collect(),
            ..Consumer::default()
        };
        let group = Group {
            name: b"g".into(),
            pending: pending
                .iter()
                .map(|ms| PendingEntry { id: id(ms), delivery_time_ms: 1, delivery_count: 1 })
                .collect(),
            consumers: ["", "b"].into_iter().zip(owned).map(consumer).collect(),
            ..Group::default()
        };
        let mut encoder = Encoder::new(false);
        encoder.stream(Some(b"s"), &Stream { groups: vec![group], ..Stream::default() });
        let file = encoder.into_file();
        let loaded = load(&file, &Limits::default());
        assert_eq!((loaded.is_ok(), verify(&file).is_ok()), (is_sound, is_sound), "{pending:?} {owned:?}");
        if let Ok((mut loaded, _)) = loaded {
            let [first, second] = owned.map(<[u64]>::len);
            assert_eq!(loaded.run("XPENDING s g"), format!("*4 :3 1-0 3-0 *2 *2  {first} *2 b {second}"));
        }
    }
}
