//! Chunks that a snapshot shares with the live data, and that are copied when first written.

use std::cell::Cell;
use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use triomphe::Arc;

static RETAINED: AtomicUsize = AtomicUsize::new(0);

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
    /// The copy that a writer goes on with while a snapshot holds the original.
    fn copy_for_write(&self) -> Self {
        self.clone()
    }

    /// Roughly the memory that such a copy takes.
    fn bytes(&self) -> usize;
}

impl Chunk for Vec<u8> {
    fn bytes(&self) -> usize {
        self.len()
    }
}

struct Inner<T> {
    chunk: T,
    /// This chunk's part of [`RETAINED`].
    retained: AtomicUsize,
}

impl<T> Drop for Inner<T> {
    fn drop(&mut self) {
        let retained = *self.retained.get_mut();
        if retained > 0 {
            RETAINED.fetch_sub(retained, Relaxed);
        }
    }
}

/// A chunk with one live owner. `clone` copies it; only [`Shared::share`], which is for snapshots, does not.
pub struct Shared<T>(Arc<Inner<T>>);

impl<T: Chunk> Shared<T> {
    pub fn new(chunk: T) -> Self {
        Self(Arc::new(Inner { chunk, retained: AtomicUsize::new(0) }))
    }

    /// A handle to the chunk as it is now, whatever the owner writes later.
    pub fn share(&self) -> Self {
        Self(Arc::clone(&self.0))
    }

    /// Whether no other handle exists.
    pub fn is_unique(&self) -> bool {
        self.0.is_unique()
    }

    /// The chunk for writing, copied first if a snapshot holds it.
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
        let bytes = copy.bytes();
        COPIED.set(COPIED.get().wrapping_add(bytes));
        RETAINED.fetch_add(bytes, Relaxed);
        self.0.retained.fetch_add(bytes, Relaxed);
        *self = Self::new(copy);
    }
}

impl<T: Chunk> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self::new(self.0.chunk.clone())
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0.chunk
    }
}
