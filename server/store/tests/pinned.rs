//! What replies keep alive is counted apart from what snapshots do. The counters are the process's, so this is one test.

use perdure_formats::resp::{ReplyBuffer, Storage};
use perdure_store::shared::{Shared, pinned_bytes, retained_bytes};
use perdure_store::types::hash::Columns;
use perdure_store::types::{Hash, Limits};

#[test]
fn old_chunks_count_for_whoever_still_holds_them() {
    let counts = || (retained_bytes(), pinned_bytes());
    let mut live = Shared::new(vec![0; 1000]);
    let (snapshot, reply) = (live.share(), live.lend());
    live.make_mut()[0] = 1;
    assert_eq!(counts(), (1000, 0));
    drop(snapshot);
    assert_eq!((counts(), reply.pinned(), reply[0]), ((0, 1000), 1000, 0));
    drop(reply);
    assert_eq!(counts(), (0, 0));

    // A long value is shared by the copies of its part of the table.
    let (mut hash, limits) = (Hash::default(), Limits::default());
    (0..100).for_each(|field: u8| _ = hash.set(&[field], &[field; 50_000], None, &limits));
    let mut reply = ReplyBuffer::with_storage(Storage { is_split: true, ..Storage::default() });
    reply.raw(&[0; 200_000]);
    hash.write(&mut reply, Columns::Both);
    assert_eq!(counts(), (0, 0));
    hash.set(&[7], b"short", None, &limits);
    assert!(retained_bytes() == 0 && (50_000..70_000).contains(&pinned_bytes()), "{:?}", counts());
    drop(hash);
    assert!((5_000_000..5_020_000).contains(&pinned_bytes()) && reply.pinned() == pinned_bytes());
    drop(reply);
    assert_eq!(counts(), (0, 0));
}
