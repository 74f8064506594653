//! The memory that a snapshot takes beside the data. This is a program of its own, since it counts all allocations.

use std::alloc::System;

use perdure_store::allocator::{Counting, used_bytes};
use perdure_store::keyspace::{Clock, Keyspace};
use perdure_store::save::{Format, Preamble, Writer};
use perdure_store::table::Entry;
use perdure_store::types::list::End;
use perdure_store::types::stream::{Group, Pending, StreamId};
use perdure_store::types::{Collection, Hash, Limits, List, Set, SortedSet, Stream};

#[global_allocator]
static ALLOCATOR: Counting<System> = Counting(System);

fn entry<T: Collection>(key: &str, fill: impl FnOnce(&mut T)) -> Entry {
    let mut collection = T::default();
    fill(&mut collection);
    Entry::with_object(key.as_bytes(), collection.into_object(), None)
}

/// All entries are pending, for one busy consumer and many others, and half of them are deleted.
fn fill_stream(stream: &mut Stream) {
    const COUNT: u64 = 400_000;
    let mut group = Group::default();
    for ms in 1..=COUNT {
        let id = StreamId { ms, seq: 0 };
        if ms > COUNT / 2 {
            stream.log_mut().append(id, &[[b"f", b"v"]], &Limits::default());
        }
        let (consumer, _) = group.meet(&[if ms % 2 == 0 { 0 } else { ms as u8 }], 0);
        group.assign(Pending { id, consumer, delivery_time: 0, delivery_count: 1 });
    }
    stream.groups_mut().insert(b"group".into(), group);
}

#[test]
fn no_long_value_and_no_group_is_copied_whole() {
    let (mut random, limits) = (perdure_store::Random::with_seed(1), Limits::default());
    let mut long = vec![0; 12 << 20];
    long.chunks_mut(128).for_each(|line| random.fill(&mut line[..64]));
    for entry in [
        Entry::with_string(b"string", &long, None),
        entry("list", |list: &mut List| list.push(End::Tail, &long, &limits)),
        entry("hash", |hash: &mut Hash| _ = hash.set(b"field", &long, Some(1), &limits)),
        entry("set", |set: &mut Set| _ = set.insert(&long, &limits)),
        entry("sorted set", |set: &mut SortedSet| _ = set.insert(&long, 1.0, &limits)),
        entry("entry", |it: &mut Stream| it.log_mut().append(StreamId { ms: 1, seq: 0 }, &[[b"f", &long]], &limits)),
        entry("group", fill_stream),
    ] {
        let (name, mut keyspace) = (entry.key().escape_ascii().to_string(), Keyspace::new(1));
        keyspace.database(0, Clock::Live(0)).put(entry);
        let rdb = |compress| Format::Rdb { compress, checksum: true };
        for format in [rdb(true), rdb(false), Format::Commands] {
            let (before, mut peak) = (used_bytes(), 0);
            let mut sink = |_: &[u8]| {
                peak = used_bytes().max(peak);
                Ok(())
            };
            let mut writer = Writer::new(format, Preamble::of(&keyspace, Vec::new()));
            keyspace.begin_snapshot();
            keyspace.advance_snapshot(usize::MAX, usize::MAX);
            writer.write(keyspace.take_batch(), &mut sink).unwrap();
            writer.finish(&mut sink).unwrap();
            assert!((before..before + (4 << 20)).contains(&peak), "{name}, {format:?}: from {before} to {peak}");
        }
    }
}
