//! Small entries in real memory, shared among threads. It is one test, since a process has one slab.

use std::sync::mpsc;
use std::thread;

use perdure_store::table::Entry;
use perdure_store::{Random, slab};

/// Its size, and all of its bytes, follow from the number.
fn entry(number: u32) -> Entry {
    let value = vec![number as u8; number as usize % 128];
    let entry = Entry::new(number.to_string().as_bytes(), &value, number.is_multiple_of(3).then_some(number.into()));
    entry.set_access(number);
    entry
}

fn assert_whole(found: &Entry) {
    let expected = entry(found.access());
    assert_eq!((found.key(), found.bytes(), found.expiry()), (expected.key(), expected.bytes(), expected.expiry()));
}

#[test]
fn entries_stay_whole_while_threads_make_move_and_drop_others_and_pages_are_given_back() {
    let (sender, batches) = mpsc::sync_channel::<Vec<Entry>>(2);
    let make = |sender: mpsc::SyncSender<_>| {
        thread::spawn(move || {
            for batch in 0..12 {
                sender.send((batch * 20_000..(batch + 1) * 20_000).map(entry).collect()).expect("the test receives");
                slab::trim();
            }
        })
    };
    let (makers, mut kept, mut random) = ([sender.clone(), sender].map(make), Vec::new(), Random::with_seed(1));
    for batch in batches {
        batch.iter().for_each(assert_whole);
        let share = random.u8(..3);
        kept.extend(batch.into_iter().filter(|_| random.u8(..2) < share));
        slab::trim();
    }
    makers.into_iter().for_each(|maker| maker.join().unwrap());

    kept.retain(|_| random.u8(..10) == 0);
    let sparse = slab::slack();
    kept.iter_mut().for_each(|entry| *entry = entry.clone());
    let packed = slab::slack();
    assert!(packed.holes < sparse.holes / 4 && packed.empty > sparse.empty + sparse.holes / 2, "{sparse:?} {packed:?}");
    slab::trim();
    assert_eq!(slab::slack().empty, 0);
    kept.iter().for_each(assert_whole);
    assert_eq!(Entry::new(&[1; 16], &[2; 64], None).footprint(), 84);
}
