//! A buffer in blocks and sources sends what one in a single piece would.

use perdure_formats::resp::{ReplyBuffer, Source, Storage};
use proptest::prelude::*;

const SPLIT: Storage = Storage { is_split: true, has_room: |_| true, limit: usize::MAX };

/// Counts down to zero.
struct Numbers(usize);

impl Source for Numbers {
    fn write_next(&mut self, reply: &mut ReplyBuffer) -> bool {
        self.0 -= 1;
        reply.bulk(&vec![self.0 as u8; self.0 * 700]);
        self.0 > 0
    }

    fn memory(&self) -> usize {
        0
    }

    fn pinned(&self) -> usize {
        0
    }
}

#[derive(Clone, Debug)]
enum Write {
    Bulk(usize),
    /// With an estimate that may be far off.
    Numbers(usize, usize),
    Array(Vec<Write>),
    TakenBack(Box<Write>),
}

fn writes() -> impl Strategy<Value = Write> {
    let size = prop_oneof![0..50usize, 50..300_000usize];
    let leaf =
        prop_oneof![size.prop_map(Write::Bulk), (1..30usize, 0..900_000usize).prop_map(|(a, b)| Write::Numbers(a, b))];
    leaf.prop_recursive(2, 12, 5, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..5).prop_map(Write::Array),
            inner.prop_map(|write| Write::TakenBack(Box::new(write))),
        ]
    })
}

fn write(reply: &mut ReplyBuffer, what: &Write) {
    match what {
        Write::Bulk(len) => reply.bulk(&vec![*len as u8; *len]),
        &Write::Numbers(count, estimate) => {
            reply.array(count);
            let mut numbers = Numbers(count);
            if reply.is_long() {
                return reply.source(numbers, estimate);
            }
            while numbers.write_next(reply) {}
        }
        Write::Array(items) => {
            let header = reply.deferred();
            items.iter().for_each(|item| write(reply, item));
            reply.finish_array(header, items.len());
        }
        Write::TakenBack(inner) => {
            let start = reply.len();
            write(reply, inner);
            reply.truncate(start);
        }
    }
}

fn send(reply: &mut ReplyBuffer, mut most: usize, sent: &mut Vec<u8>) {
    while let len @ 1.. = reply.as_bytes().len().min(most) {
        sent.extend_from_slice(&reply.as_bytes()[..len]);
        reply.discard_front(len);
        reply.prepare(reply.len());
        most -= len;
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn the_bytes_are_the_same(steps in prop::collection::vec((writes(), 0..200_000usize, any::<bool>()), 1..12)) {
        let (mut whole, mut split, mut sent) = (ReplyBuffer::default(), ReplyBuffer::with_storage(SPLIT), Vec::new());
        for (what, most, is_moved) in &steps {
            write(&mut whole, what);
            write(&mut split, what);
            if *is_moved {
                let mut old = split.take();
                old.move_front(old.len(), Some(&mut split));
            }
            send(&mut split, *most, &mut sent);
        }
        send(&mut split, usize::MAX, &mut sent);
        prop_assert!(sent == whole.as_bytes());
        split.shrink_to(0);
        prop_assert_eq!((split.len(), split.memory()), (0, 0));
    }
}

#[test]
fn an_overflow_is_undone_only_by_taking_back_the_reply_that_caused_it() {
    let mut reply = ReplyBuffer::with_storage(Storage { has_room: |_| false, ..SPLIT });
    reply.ok();
    let start = reply.len();
    reply.bulk(&[0; 100_000]);
    let later = reply.len();
    reply.ok();
    reply.truncate(later);
    assert!(reply.has_overflowed() && reply.memory() < 5000 && !reply.has_passed_limit());
    reply.truncate(start);
    reply.error("OOM");
    assert_eq!((reply.has_overflowed(), reply.as_bytes()), (false, &b"+OK\r\n-OOM\r\n"[..]));
}
