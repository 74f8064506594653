//! Which clients have read each key, and what it costs to know that.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use perdure_store::allocator::footprint;

use super::Handle;

type Key = Arc<[u8]>;

#[derive(Default)]
pub struct Readers {
    /// In the order of their connections, with one for each.
    by_key: HashMap<Key, Vec<Handle>>,
    /// The keys by age. Those that `by_key` no longer shares are stale.
    order: VecDeque<Key>,
    items: usize,
    /// What the keys and the lists of readers take.
    content_bytes: usize,
    /// The capacity of `by_key`, which that itself understates after removals.
    capacity: usize,
}

fn key_bytes(key: &[u8]) -> usize {
    footprint(2 * size_of::<usize>() + key.len())
}

fn list_bytes(handles: &Vec<Handle>) -> usize {
    footprint(handles.capacity() * size_of::<Handle>())
}

impl Readers {
    pub fn key_count(&self) -> usize {
        self.by_key.len()
    }

    pub fn item_count(&self) -> usize {
        self.items
    }

    pub fn stale_count(&self) -> usize {
        self.order.len() - self.by_key.len()
    }

    pub fn bytes(&self) -> usize {
        // A map is at most seven eighths full, and has a byte beside each of its slots.
        let map = self.capacity * 8 / 7 * (size_of::<(Key, Vec<Handle>)>() + 1);
        self.content_bytes + map + self.order.capacity() * size_of::<Key>()
    }

    pub fn add(&mut self, key: &[u8], reader: Handle) {
        let Some(handles) = self.by_key.get_mut(key) else {
            let (key, handles) = (Key::from(key), vec![reader]);
            self.content_bytes += key_bytes(&key) + list_bytes(&handles);
            self.items += 1;
            self.order.push_back(Arc::clone(&key));
            self.by_key.insert(key, handles);
            self.capacity = self.capacity.max(self.by_key.capacity());
            return;
        };
        match handles.binary_search_by_key(&reader.conn, |handle| handle.conn) {
            // If that was another client, it has gone.
            Ok(index) => handles[index] = reader,
            Err(index) => {
                self.content_bytes -= list_bytes(handles);
                handles.insert(index, reader);
                self.content_bytes += list_bytes(handles);
                self.items += 1;
            }
        }
    }

    /// Forgets who has read the key, and returns them.
    pub fn take(&mut self, key: &[u8]) -> Vec<Handle> {
        let handles = self.by_key.remove(key).unwrap_or_default();
        self.items -= handles.len();
        self.content_bytes -= list_bytes(&handles);
        handles
    }

    /// Forgets the oldest key, and returns it with its readers. A stale one has none.
    pub fn take_oldest(&mut self) -> Option<(Key, Vec<Handle>)> {
        let key = self.order.pop_front()?;
        self.content_bytes -= key_bytes(&key);
        let handles = if Arc::strong_count(&key) > 1 { self.take(&key) } else { Vec::new() };
        if self.order.len() <= self.order.capacity() / 4 {
            self.order.shrink_to(2 * self.order.len());
        }
        if self.by_key.len() <= self.capacity / 4 {
            self.by_key.shrink_to(self.by_key.len());
            self.capacity = self.by_key.capacity();
        }
        Some((key, handles))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use perdure_store::Random;

    use super::*;
    use crate::clients::ConnId;

    #[test]
    fn the_running_counts_are_those_of_the_content() {
        let (mut readers, mut random) = (Readers::default(), Random::with_seed(1));
        let mut model = BTreeMap::<Vec<u8>, BTreeSet<usize>>::new();
        let conns = |handles: Vec<Handle>| handles.iter().map(|handle| handle.conn.0).collect::<BTreeSet<_>>();
        for step in 0.. {
            let (key, conn) = (vec![b'k'; random.usize(..200)], random.usize(..9));
            match if step < 3000 { random.u8(..8) } else { 0 } {
                0 => match readers.take_oldest() {
                    None if step >= 3000 => break,
                    Some((key, handles)) if !handles.is_empty() => {
                        assert_eq!(Some(conns(handles)), model.remove(&*key))
                    }
                    _ => {}
                },
                1 => assert_eq!(conns(readers.take(&key)), model.remove(&key).unwrap_or_default()),
                _ => {
                    readers.add(&key, Handle { conn: ConnId(conn), id: step });
                    model.entry(key).or_default().insert(conn);
                }
            }
            assert_eq!(readers.key_count(), model.len());
            assert_eq!(readers.item_count(), model.values().map(BTreeSet::len).sum::<usize>());
            let keys = readers.order.iter().map(|key| key_bytes(key));
            assert_eq!(readers.content_bytes, keys.chain(readers.by_key.values().map(list_bytes)).sum::<usize>());
        }
        assert_eq!((readers.bytes(), model.len()), (0, 0));
    }
}
