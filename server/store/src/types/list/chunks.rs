//! A long list: a deque of listpacks, which a snapshot shares.

use std::collections::VecDeque;
use std::ops::Range;

use perdure_formats::listpack::{Element, Listpack};
use perdure_formats::resp::ReplyBuffer;

use super::{End, ListpackLimit, remove_equal, write_packed};
use crate::reply::write_chunks;
use crate::shared::Shared;
use crate::types::extrapolate;

/// Never empty. It has its own count, so that finding an index reads no listpack but the one that holds it.
#[derive(Clone)]
struct Chunk {
    len: usize,
    listpack: Shared<Listpack>,
}

#[derive(Clone, Default)]
pub(super) struct Chunks {
    chunks: VecDeque<Chunk>,
    len: usize,
}

impl Chunks {
    /// The number of elements.
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The number of chunks.
    pub(super) fn count(&self) -> usize {
        self.chunks.len()
    }

    #[inline]
    pub(super) fn listpack(&self, chunk: usize) -> &Listpack {
        &self.chunks[chunk].listpack
    }

    /// The chunk that holds an element, and the element's index there. The length gives the end of the last chunk.
    #[inline]
    pub(super) fn locate(&self, index: usize) -> (usize, usize) {
        if index < self.len / 2 {
            let (mut chunk, mut offset) = (0, index);
            while offset >= self.chunks[chunk].len {
                offset -= self.chunks[chunk].len;
                chunk += 1;
            }
            return (chunk, offset);
        }
        let (mut chunk, mut behind) = (self.count() - 1, self.len - index);
        while behind > self.chunks[chunk].len {
            behind -= self.chunks[chunk].len;
            chunk -= 1;
        }
        (chunk, self.chunks[chunk].len - behind)
    }

    /// Changes a chunk. The caller removes it if it is left empty.
    #[inline]
    fn edit<T>(&mut self, chunk: usize, edit: impl FnOnce(&mut Listpack) -> T) -> T {
        let chunk = &mut self.chunks[chunk];
        let result = edit(chunk.listpack.make_mut());
        self.len = self.len - chunk.len + chunk.listpack.len();
        chunk.len = chunk.listpack.len();
        result
    }

    fn add(&mut self, at: usize, listpack: Listpack) {
        if !listpack.is_empty() {
            self.len += listpack.len();
            self.chunks.insert(at, Chunk { len: listpack.len(), listpack: Shared::new(listpack) });
        }
    }

    pub(super) fn append(&mut self, listpack: Listpack) {
        self.add(self.count(), listpack);
    }

    pub(super) fn insert(&mut self, index: usize, element: Element, room: ListpackLimit) {
        let alone = || Listpack::from_iter([element]);
        if self.chunks.is_empty() {
            return self.append(alone());
        }
        let (chunk, offset) = self.locate(index);
        if room.admits(self.listpack(chunk), element) {
            return self.edit(chunk, |listpack| listpack.insert(listpack.seek(offset), element));
        }
        if (1..self.chunks[chunk].len).contains(&offset) {
            let tail = self.edit(chunk, |listpack| listpack.split_off(listpack.seek(offset)));
            self.add(chunk + 1, tail);
        }
        let at = chunk + usize::from(offset > 0);
        self.add(at, alone());
        (at.saturating_sub(2)..at + 2).rev().for_each(|chunk| self.join(chunk, room));
    }

    /// Makes one chunk of this and the next, if there is room.
    fn join(&mut self, chunk: usize, room: ListpackLimit) {
        if chunk + 1 < self.count() && fit_together(&self.chunks[chunk], &self.chunks[chunk + 1], room) {
            let next = self.chunks.remove(chunk + 1).expect("the next chunk exists");
            self.len -= next.len;
            self.edit(chunk, |listpack| listpack.append(&next.listpack));
        }
    }

    pub(super) fn set(&mut self, index: usize, element: Element, room: ListpackLimit) {
        let (chunk, offset) = self.locate(index);
        let listpack = self.listpack(chunk);
        let at = listpack.seek(offset);
        let bytes = listpack.byte_len() + element.encoded_len();
        if room.holds(bytes.saturating_sub(listpack.get(at).map_or(0, Element::encoded_len)), 1) {
            self.edit(chunk, |listpack| listpack.replace(at, element));
        } else {
            self.remove(index..index + 1);
            self.insert(index, element, room);
        }
    }

    /// Chunks that go whole are not read, and so not copied for a snapshot.
    pub(super) fn remove(&mut self, range: Range<usize>) {
        let (mut chunk, offset) = self.locate(range.start);
        let mut left = range.len();
        if offset > 0 {
            let count = left.min(self.chunks[chunk].len - offset);
            self.edit(chunk, |listpack| listpack.remove(listpack.seek(offset), count));
            (chunk, left) = (chunk + 1, left - count);
        }
        let mut end = chunk;
        while left > 0 && self.chunks[end].len <= left {
            left -= self.chunks[end].len;
            self.len -= self.chunks[end].len;
            end += 1;
        }
        if left > 0 {
            self.edit(end, |listpack| listpack.remove(listpack.start(), left));
        }
        if end > chunk {
            self.chunks.drain(chunk..end);
            self.release_spare_room();
        }
    }

    /// Takes chunks off one end and puts back what is left of them, since taking each from the middle would move the rest.
    pub(super) fn remove_equal(&mut self, unwanted: Element, from: End, most: usize, room: ListpackLimit) -> usize {
        let (mut removed, mut passed) = (0, Vec::<Chunk>::new());
        while removed < most
            && let Some(mut chunk) = if from == End::Head { self.chunks.pop_front() } else { self.chunks.pop_back() }
        {
            let count = chunk.listpack.iter().filter(|&element| element == unwanted).take(most - removed).count();
            (removed, chunk.len) = (removed + count, chunk.len - count);
            if chunk.len == 0 {
                continue;
            }
            if count > 0 {
                remove_equal(chunk.listpack.make_mut(), unwanted, from, count);
            }
            match passed.last_mut().filter(|last| count > 0 && are_worth_joining(last, &chunk, room)) {
                Some(last) => {
                    if from == End::Tail {
                        std::mem::swap(last, &mut chunk);
                    }
                    last.listpack.make_mut().append(&chunk.listpack);
                    last.len += chunk.len;
                }
                None => passed.push(chunk),
            }
        }
        for chunk in passed.into_iter().rev() {
            if from == End::Head { self.chunks.push_front(chunk) } else { self.chunks.push_back(chunk) }
        }
        self.len -= removed;
        self.release_spare_room();
        removed
    }

    fn release_spare_room(&mut self) {
        if self.chunks.capacity() > 4 * self.count() + 16 {
            self.chunks.shrink_to(2 * self.count());
        }
    }

    pub(super) fn memory_usage(&self, samples: usize) -> usize {
        const SHARED_BYTES: usize = 32;
        let sizes = self.chunks.iter().map(|chunk| SHARED_BYTES + chunk.listpack.byte_len());
        size_of::<Self>() + self.chunks.capacity() * size_of::<Chunk>() + extrapolate(sizes, self.count(), samples)
    }

    /// See [`super::List::write`]. The range is not empty.
    pub(super) fn write(&self, range: Range<usize>, from: End, reply: &mut ReplyBuffer) {
        let ((first, head), (last, tail)) = (self.locate(range.start), self.locate(range.end - 1));
        let mut skipped = if from == End::Head { head } else { self.chunks[last].len - 1 - tail };
        let mut left = range.len();
        let step = move |listpack: &Listpack, _, reply: &mut ReplyBuffer| {
            let (skipped, len) = (std::mem::take(&mut skipped), listpack.len());
            let count = left.min(len - skipped);
            left -= count;
            let start = if from == End::Head { skipped } else { len - skipped - count };
            write_packed(listpack, start..start + count, from, reply);
            None
        };
        let chunks = self.chunks.range(first..=last).map(|chunk| &chunk.listpack);
        let estimate = || range.len() * self.listpack(last).byte_len() / self.chunks[last].len;
        match from {
            End::Head => write_chunks(reply, chunks, estimate, step),
            End::Tail => write_chunks(reply, chunks.rev(), estimate, step),
        }
    }

    pub(super) fn chunk_mut(&mut self, chunk: usize) -> Option<&mut Shared<Listpack>> {
        self.chunks.get_mut(chunk).map(|chunk| &mut chunk.listpack)
    }

    pub(super) fn share(&self) -> Vec<Shared<Listpack>> {
        self.chunks.iter().map(|chunk| chunk.listpack.share()).collect()
    }
}

fn fit_together(a: &Chunk, b: &Chunk, room: ListpackLimit) -> bool {
    room.holds(a.listpack.byte_len() + b.listpack.byte_len(), a.len + b.len)
}

/// Copying kilobytes to save the few bytes that a chunk costs is not.
fn are_worth_joining(a: &Chunk, b: &Chunk, room: ListpackLimit) -> bool {
    const SMALL_BYTES: usize = 2048;
    a.listpack.byte_len().min(b.listpack.byte_len()) <= SMALL_BYTES && fit_together(a, b, room)
}
