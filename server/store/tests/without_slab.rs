//! Small entries in a process that gets no slab.

use perdure_store::table::Entry;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

#[test]
fn under_a_limit_on_addresses_small_entries_go_to_the_heap() {
    let limit = getrlimit(Resource::As);
    setrlimit(Resource::As, Rlimit { current: limit.current.or(Some(1 << 40)), ..limit }).unwrap();
    for (key, value, footprint) in [(&[1; 16][..], &[2; 64][..], 96), (b"", b"", 16)] {
        let mut entry = Entry::new(key, value, None);
        assert_eq!(entry.footprint(), footprint);
        entry.set_expiry(Some(7));
        assert_eq!((entry.key(), entry.bytes(), entry.expiry()), (key, Some(value), Some(7)));
    }
}
