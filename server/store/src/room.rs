//! How much more may be allocated before the process reaches its memory limit.
//!
//! Freed memory may stay resident, so only a measurement of the real memory can tell. Between measurements, all that the
//! thread allocates counts as new.

use std::cell::{Cell, RefCell};

use crate::allocator::allocated_bytes;
use crate::error::{Error, Result};

/// After this much was allocated, what other threads did meanwhile could matter.
const FRESH_BYTES: usize = 4 << 20;

/// Any command may allocate this much.
const FREE_BYTES: usize = 256 << 10;

pub const NO_ROOM: Error =
    Error::fixed("OOM command not allowed, since the memory that it needs would pass the server's memory limit.");

/// Measures how many bytes are left. If those are fewer than it is asked for, it first gives back what it can.
pub type Gauge = Box<dyn Fn(usize) -> usize>;

#[derive(Clone, Copy)]
struct Reading {
    left: usize,
    allocated: usize,
}

thread_local! {
    static GAUGE: RefCell<Option<Gauge>> = const { RefCell::new(None) };
    static LAST: Cell<Reading> = const { Cell::new(Reading { left: 0, allocated: 0 }) };
    static SPARE: Cell<usize> = const { Cell::new(0) };
}

/// Commands must leave this much to the clients' buffers.
pub fn set_spare(bytes: usize) {
    SPARE.set(bytes);
}

/// A thread without a gauge always has room.
pub fn set_gauge(gauge: Gauge) {
    GAUGE.set(Some(gauge));
    measure(0);
}

/// Returns the bytes that are left, after trying for `wanted` of them.
#[cold]
pub fn measure(wanted: usize) -> usize {
    let left = GAUGE.with_borrow(|gauge| gauge.as_ref().map_or(usize::MAX, |gauge| gauge(wanted)));
    LAST.set(Reading { left, allocated: allocated_bytes() });
    left
}

/// At least this much is left. It is exact if that is less than `wanted`.
#[inline]
pub fn left(wanted: usize) -> usize {
    let last = LAST.get();
    let spent = allocated_bytes().wrapping_sub(last.allocated);
    match last.left.checked_sub(spent) {
        Some(left) if left >= wanted && spent < FRESH_BYTES => left,
        _ => measure(wanted),
    }
}

#[inline]
pub fn has(bytes: usize) -> bool {
    left(bytes) >= bytes
}

/// The room of a command that can allocate far more than its request's size. It must ask before it changes anything.
#[derive(Clone, Copy)]
pub struct Room {
    /// What had been allocated when the command began. None: it is never refused.
    since: Option<usize>,
}

impl Room {
    /// For a command from a log or a primary.
    pub const ANY: Self = Self { since: None };

    #[inline]
    pub fn limited() -> Self {
        Self { since: Some(allocated_bytes()) }
    }

    #[inline]
    pub fn check(self, bytes: usize) -> Result {
        let is_small = |since| allocated_bytes().wrapping_sub(since).saturating_add(bytes) <= FREE_BYTES;
        if self.since.is_none_or(is_small) || has(bytes.saturating_add(SPARE.get())) { Ok(()) } else { Err(NO_ROOM) }
    }

    /// Collects items, which may allocate as they are made.
    pub fn collect<T>(self, items: impl Iterator<Item = T>) -> Result<Vec<T>> {
        let mut all = Vec::new();
        for item in items {
            self.check(if all.len() == all.capacity() { 2 * size_of_val(all.as_slice()) } else { 1 })?;
            all.push(item);
        }
        Ok(all)
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;
    use crate::allocator::{count_allocated, count_freed};

    #[test]
    fn the_gauge_is_read_when_what_was_allocated_since_could_matter() {
        assert!(has(usize::MAX));
        let (left, readings) = (Rc::new(Cell::new(10 << 20)), Rc::new(Cell::new(0)));
        let (gauged, count) = (Rc::clone(&left), Rc::clone(&readings));
        set_gauge(Box::new(move |_| {
            count.set(count.get() + 1);
            gauged.get()
        }));
        let churn = |bytes| (count_allocated(bytes), count_freed(bytes));
        churn(1 << 20);
        assert!(has(8 << 20) && readings.get() == 1);
        assert!(has(10 << 20) && readings.get() == 2);
        left.set(100);
        churn(FRESH_BYTES);
        assert!(!has(101) && Room::limited().check(101).is_ok());
        assert!(Room::limited().check(1 << 20).is_err() && Room::ANY.check(1 << 20).is_ok());
        assert!(Room::limited().collect(0..1_000_000).is_err());
        assert_eq!(Room::limited().collect(0..3).ok(), Some(vec![0, 1, 2]));
    }
}
