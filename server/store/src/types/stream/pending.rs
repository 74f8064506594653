//! A group's pending entries: delivered and not yet acknowledged. They stand in chunks that a snapshot can share.

use std::collections::VecDeque;
use std::sync::Arc;

use super::StreamId;
use crate::UnixMs;
use crate::shared::{Chunk, Shared};

const CHUNK_LEN: usize = if cfg!(test) { 4 } else { 128 };

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pending {
    pub id: StreamId,
    pub consumer: Arc<[u8]>,
    pub delivery_time: UnixMs,
    pub delivery_count: u64,
}

impl Chunk for Vec<Pending> {
    fn bytes(&self) -> usize {
        self.capacity() * size_of::<Pending>()
    }
}

/// In order of id. No chunk is empty.
#[derive(Clone, Default)]
pub struct PendingList {
    chunks: VecDeque<Shared<Vec<Pending>>>,
    len: usize,
}

impl PendingList {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The chunk in which this id is or would be, and its place there.
    fn find(&self, id: StreamId) -> (usize, Result<usize, usize>) {
        let index = self.chunks.partition_point(|chunk| chunk[0].id <= id).saturating_sub(1);
        (index, self.chunks.get(index).map_or(Err(0), |chunk| chunk.binary_search_by_key(&id, |pending| pending.id)))
    }

    pub fn get(&self, id: StreamId) -> Option<&Pending> {
        let (index, place) = self.find(id);
        place.ok().map(|place| &self.chunks[index][place])
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Pending> {
        self.chunks.iter().flat_map(|chunk| chunk.iter())
    }

    pub fn iter_from(&self, id: StreamId) -> impl Iterator<Item = &Pending> {
        let (index, Ok(place) | Err(place)) = self.find(id);
        self.chunks.range(index..).flat_map(|chunk| chunk.iter()).skip(place)
    }

    /// Returns the entry that had the same id.
    pub(super) fn insert(&mut self, pending: Pending) -> Option<Pending> {
        let (index, place) = match self.find(pending.id) {
            (index, Ok(place)) => return Some(std::mem::replace(&mut self.chunks[index].make_mut()[place], pending)),
            (index, Err(place)) => (index, place),
        };
        self.len += 1;
        // Most entries arrive in order, and those leave full chunks behind.
        if self.chunks.is_empty() || (index + 1 == self.chunks.len() && place == CHUNK_LEN) {
            self.chunks.push_back(Shared::new(vec![pending]));
            return None;
        }
        let chunk = self.chunks[index].make_mut();
        chunk.insert(place, pending);
        if chunk.len() > CHUNK_LEN {
            let upper = chunk.split_off(CHUNK_LEN / 2);
            chunk.shrink_to_fit();
            self.chunks.insert(index + 1, Shared::new(upper));
        }
        None
    }

    pub(super) fn remove(&mut self, id: StreamId) -> Option<Pending> {
        let (index, Ok(place)) = self.find(id) else { return None };
        let chunk = self.chunks[index].make_mut();
        let pending = chunk.remove(place);
        if chunk.is_empty() {
            self.chunks.remove(index);
        } else if chunk.len() * 4 < chunk.capacity() {
            chunk.shrink_to_fit();
        }
        self.len -= 1;
        Some(pending)
    }

    /// The list as it is now, whatever happens to this one.
    pub(super) fn share(&self) -> Self {
        Self { chunks: self.chunks.iter().map(Shared::share).collect(), len: self.len }
    }

    pub(super) fn chunk_count(&self) -> usize {
        self.chunks.len()
    }
}
