//! Chunks that snapshots and replies share with the live data, and that are copied when first written.

use std::cell::Cell;
use std::ops::Deref;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use triomphe::Arc;

use crate::mover::{Block, Mover};

static RETAINED: AtomicUsize = AtomicUsize::new(0);
static PINNED: AtomicUsize = AtomicUsize::new(0);

/// Bytes of old chunks that only replies still hold.
#[inline]
pub fn pinned_bytes() -> usize {
    PINNED.load(Relaxed)
}

/// Bytes of old chunks that only a snapshot still holds. The server slows writers while this is high.
pub fn retained_bytes() -> usize {
    RETAINED.load(Relaxed)
}

thread_local! {
    static COPIED: Cell<usize> = const { Cell::new(0) };
}

/// Bytes that this thread has ever copied for writing. It wraps around.
pub fn copied_bytes() -> usize {
    COPIED.get()
}

/// A part of a large value, small enough to copy within one command.
pub trait Chunk: Clone {
    /// The copy that parts a writer from a snapshot.
    fn copy_for_write(&self) -> Self {
        self.clone()
    }

    /// Roughly the memory that such a copy takes.
    fn bytes(&self) -> usize;

    /// Visits the strings that it shares with its copies.
    fn visit_strings(&self, _visit: impl FnMut(&Shared<Vec<u8>>)) {}
}

impl Chunk for Vec<u8> {
    fn bytes(&self) -> usize {
        self.len()
    }
}

struct Inner<T: Chunk> {
    chunk: T,
    /// The handles of the live data and of snapshots. Without any, the chunk is pinned.
    holders: AtomicUsize,
    /// This chunk's part of [`RETAINED`] or, if it is pinned, of [`PINNED`].
    counted: AtomicUsize,
}

impl<T: Chunk> Inner<T> {
    fn is_pinned(&self) -> bool {
        self.holders.load(Relaxed) == 0
    }

    /// One holder goes, while another handle exists.
    #[cold]
    fn leave(&self) {
        if self.holders.fetch_sub(1, AcqRel) == 1 {
            let bytes = self.chunk.bytes();
            RETAINED.fetch_sub(self.counted.swap(bytes, Relaxed), Relaxed);
            PINNED.fetch_add(bytes, Relaxed);
            self.chunk.visit_strings(|string| string.0.leave());
        }
    }

    /// Undoes [`Inner::leave`] for a string whose handle is about to be dropped.
    fn rejoin(&self) {
        if self.holders.fetch_add(1, AcqRel) == 0 {
            PINNED.fetch_sub(self.counted.swap(0, Relaxed), Relaxed);
        }
    }
}

impl<T: Chunk> Drop for Inner<T> {
    fn drop(&mut self) {
        let counted = *self.counted.get_mut();
        if self.is_pinned() {
            PINNED.fetch_sub(counted, Relaxed);
            self.chunk.visit_strings(|string| string.0.rejoin());
        } else if counted > 0 {
            RETAINED.fetch_sub(counted, Relaxed);
        }
    }
}

/// A reply's handle to a chunk as it was.
pub struct Lent<T: Chunk>(Arc<Inner<T>>);

impl<T: Chunk> Lent<T> {
    /// Its part of [`pinned_bytes`], which other replies may share.
    pub fn pinned(&self) -> usize {
        if !self.0.is_pinned() {
            return 0;
        }
        let mut bytes = self.0.counted.load(Relaxed);
        self.visit_strings(|string| bytes += if string.0.is_pinned() { string.len() } else { 0 });
        bytes
    }
}

impl<T: Chunk> Deref for Lent<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0.chunk
    }
}

/// A chunk with one live owner. `clone` copies it; [`Shared::share`] and [`Shared::lend`] do not.
pub struct Shared<T: Chunk>(Arc<Inner<T>>);

impl<T: Chunk> Drop for Shared<T> {
    #[inline]
    fn drop(&mut self) {
        if !self.is_unique() {
            self.0.leave();
        }
    }
}

impl<T: Chunk> Shared<T> {
    pub fn new(chunk: T) -> Self {
        Self(Arc::new(Inner { chunk, holders: AtomicUsize::new(1), counted: AtomicUsize::new(0) }))
    }

    /// A snapshot's handle to the chunk as it is now, whatever the owner writes later.
    pub fn share(&self) -> Self {
        self.0.holders.fetch_add(1, AcqRel);
        Self(Arc::clone(&self.0))
    }

    /// The same for a reply, which may keep it for as long as its client likes.
    pub fn lend(&self) -> Lent<T> {
        Lent(Arc::clone(&self.0))
    }

    /// Whether no other handle exists.
    pub fn is_unique(&self) -> bool {
        self.0.is_unique()
    }

    /// Whether both are handles to one chunk.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// The chunk for writing, copied first if another handle exists.
    #[inline]
    pub fn make_mut(&mut self) -> &mut T {
        if !self.is_unique() {
            self.detach();
        }
        &mut Arc::get_mut(&mut self.0).expect("a detached chunk has one handle").chunk
    }

    #[cold]
    fn detach(&mut self) {
        let copy = self.copy_for_write();
        self.count_copy(copy.bytes());
        *self = Self::new(copy);
    }

    /// For compaction. It stays where it is while it is shared.
    pub(crate) fn relocate(&mut self, mover: &mut Mover)
    where
        T: Block,
    {
        let renew = |shared: &mut Self| {
            if shared.is_unique() {
                *shared = shared.clone();
            }
        };
        mover.offer(self, |shared| shared.span(), renew);
    }

    /// A copy for a snapshot to hold in place of its handle, so that the owner may write to the original.
    pub(crate) fn copy_for_snapshot(&self) -> Self {
        let copy = Self::new(self.copy_for_write());
        copy.count_copy(copy.bytes());
        copy
    }

    /// For the owner to call before it drops the chunk, which a snapshot may then be alone in holding.
    pub(crate) fn record_discarded(&self) {
        if self.0.holders.load(Relaxed) > 1 {
            self.count_retained(self.bytes());
        }
    }

    fn count_copy(&self, bytes: usize) {
        COPIED.set(COPIED.get().wrapping_add(bytes));
        self.count_retained(bytes);
    }

    fn count_retained(&self, bytes: usize) {
        RETAINED.fetch_add(bytes, Relaxed);
        self.0.counted.fetch_add(bytes, Relaxed);
    }
}

impl<T: Chunk> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self::new(self.0.chunk.clone())
    }
}

impl<T: Chunk> Deref for Shared<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0.chunk
    }
}
