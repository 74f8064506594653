//! A key, its value and its expiry in one allocation, behind one word.
//!
//! A *small* entry is a short key with a short string, in a block of the slab. Its word has room for both lengths. Any
//! other entry is on the heap, as is a small one when the slab is full.
//!
//! ```text
//! small:  | tag: 16 bits | key length: 6 | value length: 7 | block: 32 | 1 | expiry | mark |
//!         access (4) [expiry (8)] key value
//! heap:   | tag: 16 bits | address: 44 | object | 0 | expiry | mark |
//!         access (4) lengths (4) [expiry (8)] [object] [long key length (8)] key [inline value]
//! ```
//!
//! The tag and the mark belong to the table. They let it search, resize and track a snapshot without reading entries.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::num::NonZeroUsize;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::UnixMs;
use crate::allocator::footprint;
use crate::mover::Mover;
use crate::prefetch::prefetch;
use crate::shared::Shared;
use crate::slab::{self, Block};
use crate::types::Object;

/// Longer strings get their own allocation, which a snapshot shares and APPEND grows in place.
pub(super) const INLINE_MAX: usize = 1024;

const MARK: usize = 1;
const HAS_EXPIRY: usize = 2;
const IS_SMALL: usize = 4;
/// Of an entry on the heap.
const HAS_OBJECT: usize = 8;
const BLOCK_SHIFT: u32 = 3;
const VALUE_LEN_SHIFT: u32 = 35;
const KEY_LEN_SHIFT: u32 = 42;
const SMALL_VALUE_MAX: usize = (1 << (KEY_LEN_SHIFT - VALUE_LEN_SHIFT)) - 1;
const SMALL_KEY_MAX: usize = (1 << (TAG_SHIFT - KEY_LEN_SHIFT)) - 1;
const TAG_SHIFT: u32 = 48;
const TABLE_BITS: usize = usize::MAX << TAG_SHIFT | MARK;
const ADDRESS_BITS: usize = !(TABLE_BITS | HAS_EXPIRY | IS_SMALL | HAS_OBJECT);
/// Of an entry on the heap, which leaves the word four bits.
const ALIGNMENT: usize = 16;
const ACCESS: usize = size_of::<AtomicU32>();
const WORD: usize = 8;
/// In `Header::key_len`: the length is in the word before the key.
const LONG_KEY: u16 = u16::MAX;

const _: () = assert!(size_of::<usize>() == WORD && size_of::<Header>() == WORD && align_of::<Object>() == WORD);
const _: () = assert!(slab::UNIT == ACCESS && ACCESS + WORD + SMALL_KEY_MAX + SMALL_VALUE_MAX <= slab::MAX_BYTES);

/// Of an entry on the heap.
#[repr(C)]
struct Header {
    access: AtomicU32,
    key_len: u16,
    value_len: u16,
}

/// A key with its value: of the keyspace, or a field or member of a large collection.
pub struct Entry(NonNull<u8>);

// SAFETY: an entry owns its allocation as a Box does, and all that is in it is Send and Sync.
unsafe impl Send for Entry where Object: Send {}
// SAFETY: as above; `&Entry` writes only to the atomic in the header.
unsafe impl Sync for Entry where Object: Sync {}

fn layout(size: usize) -> Layout {
    Layout::from_size_align(size.max(ALIGNMENT), ALIGNMENT)
        .expect("the sum of two slice lengths and a header fits a layout")
}

impl Entry {
    /// An entry that holds a string in one piece, as a field must. For a key, see [`Entry::with_string`].
    #[inline]
    pub fn new(key: &[u8], value: &[u8], expiry: Option<UnixMs>) -> Self {
        if value.len() <= INLINE_MAX {
            Self::build(key, value, None, expiry)
        } else {
            Self::with_object(key, Object::String(Shared::new(value.to_vec())), expiry)
        }
    }

    pub fn with_object(key: &[u8], object: Object, expiry: Option<UnixMs>) -> Self {
        Self::build(key, &[], Some(object), expiry)
    }

    #[inline]
    fn build(key: &[u8], value: &[u8], object: Option<Object>, expiry: Option<UnixMs>) -> Self {
        let is_small = object.is_none() && key.len() <= SMALL_KEY_MAX && value.len() <= SMALL_VALUE_MAX;
        let small = if is_small { Self::build_small(key, value, expiry) } else { None };
        small.unwrap_or_else(|| Self::build_on_heap(key, value, object, expiry))
    }

    #[inline]
    fn build_small(key: &[u8], value: &[u8], expiry: Option<UnixMs>) -> Option<Self> {
        let flags = if expiry.is_some() { HAS_EXPIRY } else { 0 };
        let key_at = Self::small_key_offset(flags);
        let block = slab::allocate(key_at + key.len() + value.len())?;
        let base = slab::address(block);
        // SAFETY: the block is ours alone, aligned for the access field, and as long as these parts together.
        unsafe {
            base.cast::<AtomicU32>().write(AtomicU32::new(0));
            if let Some(expiry) = expiry {
                base.add(ACCESS).cast::<UnixMs>().write_unaligned(expiry);
            }
            ptr::copy_nonoverlapping(key.as_ptr(), base.add(key_at), key.len());
            ptr::copy_nonoverlapping(value.as_ptr(), base.add(key_at + key.len()), value.len());
        }
        let word = key.len() << KEY_LEN_SHIFT | value.len() << VALUE_LEN_SHIFT | (block.0 as usize) << BLOCK_SHIFT;
        NonZeroUsize::new(word | IS_SMALL | flags).map(NonNull::without_provenance).map(Self)
    }

    fn build_on_heap(key: &[u8], value: &[u8], object: Option<Object>, expiry: Option<UnixMs>) -> Self {
        let key_len = u16::try_from(key.len()).unwrap_or(LONG_KEY);
        let value_len = u16::try_from(value.len()).expect("inline values are short");
        let flags = if expiry.is_some() { HAS_EXPIRY } else { 0 } | if object.is_some() { HAS_OBJECT } else { 0 };
        let key_at = Self::key_offset(flags, key_len);
        let layout = layout(key_at + key.len() + value.len());
        // SAFETY: the layout is never empty. Each part is written at the offset that the accessors compute from the
        // same flags and lengths; those offsets are multiples of 8 up to the key, and the parts end at the layout's size.
        unsafe {
            let Some(base) = NonNull::new(alloc::alloc(layout)) else { alloc::handle_alloc_error(layout) };
            assert!(base.addr().get() & !ADDRESS_BITS == 0, "heap addresses must fit in 48 bits");
            base.cast().write(Header { access: AtomicU32::new(0), key_len, value_len });
            if let Some(expiry) = expiry {
                base.add(WORD).cast().write(expiry);
            }
            if let Some(object) = object {
                base.add(Self::object_offset(flags)).cast().write(object);
            }
            if key_len == LONG_KEY {
                base.add(key_at - WORD).cast().write(key.len());
            }
            ptr::copy_nonoverlapping(key.as_ptr(), base.add(key_at).as_ptr(), key.len());
            ptr::copy_nonoverlapping(value.as_ptr(), base.add(key_at + key.len()).as_ptr(), value.len());
            Self(base.map_addr(|address| address | flags))
        }
    }

    #[inline]
    fn small_key_offset(flags: usize) -> usize {
        if flags & HAS_EXPIRY == 0 { ACCESS } else { ACCESS + WORD }
    }

    #[inline]
    fn object_offset(flags: usize) -> usize {
        if flags & HAS_EXPIRY == 0 { WORD } else { 2 * WORD }
    }

    #[inline]
    fn key_offset(flags: usize, key_len: u16) -> usize {
        let object = if flags & HAS_OBJECT == 0 { 0 } else { size_of::<Object>() };
        Self::object_offset(flags) + object + if key_len == LONG_KEY { WORD } else { 0 }
    }

    #[inline]
    fn word(&self) -> usize {
        self.0.addr().get()
    }

    #[inline]
    fn block(&self) -> Option<Block> {
        (self.word() & IS_SMALL != 0).then(|| Block((self.word() >> BLOCK_SHIFT) as u32))
    }

    #[inline]
    fn base(&self) -> *mut u8 {
        self.block().map_or_else(|| self.0.as_ptr().map_addr(|word| word & ADDRESS_BITS), slab::address)
    }

    #[inline]
    fn access_field(&self) -> &AtomicU32 {
        // SAFETY: both forms start with it.
        unsafe { &*self.base().cast() }
    }

    /// The key's offset and length, and the length of the inline value after it, with which the allocation ends.
    #[inline]
    fn spans(&self) -> (usize, usize, usize) {
        let word = self.word();
        if word & IS_SMALL != 0 {
            let (key_len, value_len) = (word >> KEY_LEN_SHIFT, word >> VALUE_LEN_SHIFT);
            return (Self::small_key_offset(word), key_len & SMALL_KEY_MAX, value_len & SMALL_VALUE_MAX);
        }
        // SAFETY: an entry on the heap starts with a header.
        let header = unsafe { &*self.base().cast::<Header>() };
        let at = Self::key_offset(word, header.key_len);
        let key_len = match header.key_len {
            // SAFETY: a long key's length is in the word before it.
            LONG_KEY => unsafe { self.base().add(at - WORD).cast::<usize>().read() },
            len => len.into(),
        };
        (at, key_len, header.value_len.into())
    }

    #[inline]
    fn inline_span(&self) -> (usize, usize) {
        let (key_at, key_len, value_len) = self.spans();
        (key_at + key_len, value_len)
    }

    /// What the allocator has set aside for the entry itself.
    pub fn footprint(&self) -> usize {
        if self.block().is_some() { self.size().next_multiple_of(slab::UNIT) } else { footprint(self.size()) }
    }

    /// The size of the entry's own allocation.
    pub fn size(&self) -> usize {
        let (at, len) = self.inline_span();
        at + len
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let (at, len, _) = self.spans();
        // SAFETY: the span is initialised and lives as long as the entry.
        unsafe { slice::from_raw_parts(self.base().add(at), len) }
    }

    #[inline]
    pub(super) fn inline(&self) -> &[u8] {
        let (at, len) = self.inline_span();
        // SAFETY: the span is initialised and lives as long as the entry.
        unsafe { slice::from_raw_parts(self.base().add(at), len) }
    }

    #[inline]
    pub(super) fn inline_mut(&mut self) -> &mut [u8] {
        let (at, len) = self.inline_span();
        // SAFETY: the span is initialised, and `&mut self` makes the access exclusive.
        unsafe { slice::from_raw_parts_mut(self.base().add(at), len) }
    }

    #[inline]
    fn object_pointer(&self) -> Option<*mut Object> {
        let has_object = self.word() & (IS_SMALL | HAS_OBJECT) == HAS_OBJECT;
        has_object.then(|| self.base().wrapping_add(Self::object_offset(self.word())).cast())
    }

    /// The value, unless it is a string short enough to be inline.
    #[inline]
    pub fn object(&self) -> Option<&Object> {
        // SAFETY: the flag says that an object was written there.
        self.object_pointer().map(|object| unsafe { &*object })
    }

    #[inline]
    pub fn object_mut(&mut self) -> Option<&mut Object> {
        // SAFETY: the flag says that an object was written there, and `&mut self` makes the access exclusive.
        self.object_pointer().map(|object| unsafe { &mut *object })
    }

    #[inline]
    fn expiry_pointer(&self) -> Option<*mut UnixMs> {
        let offset = if self.block().is_some() { ACCESS } else { WORD };
        self.has_expiry().then(|| self.base().wrapping_add(offset).cast())
    }

    #[inline]
    pub fn expiry(&self) -> Option<UnixMs> {
        // SAFETY: the flag says that an expiry was written there.
        self.expiry_pointer().map(|expiry| unsafe { expiry.read_unaligned() })
    }

    #[inline]
    pub fn has_expiry(&self) -> bool {
        self.word() & HAS_EXPIRY != 0
    }

    /// The earliest time after which the entry, or a part of its value, is gone.
    #[inline]
    pub fn deadline(&self) -> Option<UnixMs> {
        match (self.expiry(), self.object().and_then(Object::field_deadline)) {
            (Some(whole), Some(part)) => Some(whole.min(part)),
            (whole, part) => whole.or(part),
        }
    }

    /// False if [`Entry::deadline`] is certainly None. Reads no memory.
    #[inline]
    pub fn may_expire(&self) -> bool {
        self.has_expiry() || self.object_pointer().is_some()
    }

    /// For an entry in a table, see `Table::set_expiry`.
    pub fn set_expiry(&mut self, expiry: Option<UnixMs>) {
        match (self.expiry_pointer(), expiry) {
            // SAFETY: the flag says that an expiry was written there, and `&mut self` makes the access exclusive.
            (Some(old), Some(expiry)) => unsafe { old.write_unaligned(expiry) },
            (None, None) => {}
            _ => {
                let object = self.object_mut().map(Object::take);
                self.replace(Self::build(self.key(), self.inline(), object, expiry));
            }
        }
    }

    /// For compaction, without its object. The slab always gives the block in its lowest page.
    pub(super) fn relocate(&mut self, mover: &mut Mover) {
        let renew = |entry: &mut Self| {
            let object = entry.object_mut().map(Object::take);
            entry.replace(Self::build(entry.key(), entry.inline(), object, entry.expiry()));
        };
        if self.block().is_none() {
            return mover.offer(self, |entry| (entry.base().addr(), entry.size()), renew);
        }
        mover.look();
        if !mover.is_counting() {
            renew(self);
        }
    }

    /// The same value and expiry under another key.
    pub fn renamed(mut self, key: &[u8]) -> Self {
        let object = self.object_mut().map(Object::take);
        let renamed = Self::build(key, self.inline(), object, self.expiry());
        renamed.set_access(self.access());
        renamed
    }

    /// Call before replacing or dropping the value of a collection's entry: a snapshot may share a long string.
    #[inline]
    pub(crate) fn record_discarded(&self) {
        if let Some(Object::String(bytes)) = self.object() {
            bytes.record_discarded();
        }
    }

    /// A copy that shares a long string with the original.
    pub(super) fn copy_for_write(&self) -> Self {
        self.copy_with(|object| match object {
            Object::String(bytes) => Object::String(bytes.share()),
            other => other.clone(),
        })
    }

    fn copy_with(&self, copy: impl FnOnce(&Object) -> Object) -> Self {
        let mut entry = Self::build(self.key(), self.inline(), self.object().map(copy), self.expiry());
        entry.set_bits(TABLE_BITS, self.word());
        entry.set_access(self.access());
        entry
    }

    /// Puts `new` in this entry's place in its table, and returns the old one.
    #[inline]
    pub(super) fn replace(&mut self, mut new: Self) -> Self {
        new.set_bits(TABLE_BITS, self.word());
        new.set_access(self.access());
        std::mem::replace(self, new)
    }

    /// A field for the table's owner. The keyspace keeps a key's `Usage` in it.
    pub fn access(&self) -> u32 {
        self.access_field().load(Relaxed)
    }

    #[inline]
    pub fn set_access(&self, access: u32) {
        self.access_field().store(access, Relaxed);
    }

    /// `mask` lies within `TABLE_BITS`.
    #[inline]
    fn set_bits(&mut self, mask: usize, bits: usize) {
        let mask = mask & TABLE_BITS;
        self.0 = self.0.map_addr(|word| NonZeroUsize::new(word.get() & !mask | bits & mask).unwrap_or(word));
    }

    #[inline]
    pub(super) fn tag(&self) -> u16 {
        (self.word() >> TAG_SHIFT) as u16
    }

    #[inline]
    pub(super) fn set_tag(&mut self, tag: u16) {
        self.set_bits(!MARK, usize::from(tag) << TAG_SHIFT);
    }

    #[inline]
    pub(crate) fn mark(&self) -> bool {
        self.word() & MARK != 0
    }

    #[inline]
    pub(crate) fn set_mark(&mut self, mark: bool) {
        self.set_bits(MARK, mark.into());
    }

    /// Starts loading the entry's first two cache lines, and a small one's last.
    #[inline]
    pub fn prefetch(&self) {
        let base = self.base();
        prefetch(base);
        prefetch(base.wrapping_add(64));
        if self.block().is_some() {
            prefetch(base.wrapping_add(self.size() - 1));
        }
    }
}

impl Clone for Entry {
    fn clone(&self) -> Self {
        self.copy_with(Object::clone)
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        if let Some(block) = self.block() {
            return slab::free(block, self.size());
        }
        let layout = layout(self.size());
        // SAFETY: the object is initialised and dropped once; the layout is the one that it was allocated with.
        unsafe {
            if let Some(object) = self.object_pointer() {
                object.drop_in_place();
            }
            alloc::dealloc(self.base(), layout);
        }
    }
}
