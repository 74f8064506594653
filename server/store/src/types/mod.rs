//! The types of values, and what the keyspace needs from each.

use crate::UnixMs;
use crate::shared::Shared;

/// A value that does not fit inline in its entry.
#[derive(Clone)]
pub enum Object {
    /// A long string.
    String(Shared<Vec<u8>>),
    /// What [`Object::take`] leaves behind, in an entry that is about to be dropped.
    Taken,
}

/// A type of [`Object`] that commands look up by its Rust type.
pub trait Collection: Default {
    fn of(object: &Object) -> Option<&Self>;
    fn of_mut(object: &mut Object) -> Option<&mut Self>;
    fn into_object(self) -> Object;
}

/// An object as it was at a snapshot's cut.
pub enum Frozen {
    String(Shared<Vec<u8>>),
}

/// The sizes at which values change their encoding, or are refused.
#[derive(Clone, Debug)]
pub struct Limits {
    /// `proto-max-bulk-len`
    pub string_bytes: usize,
    /// `list-max-listpack-size`
    pub list_listpack_size: i64,
    /// `hash-max-listpack-entries`
    pub hash_listpack_entries: usize,
    /// `hash-max-listpack-value`
    pub hash_listpack_value: usize,
    /// `set-max-intset-entries`
    pub set_intset_entries: usize,
    /// `set-max-listpack-entries`
    pub set_listpack_entries: usize,
    /// `set-max-listpack-value`
    pub set_listpack_value: usize,
    /// `zset-max-listpack-entries`
    pub zset_listpack_entries: usize,
    /// `zset-max-listpack-value`
    pub zset_listpack_value: usize,
    /// `stream-node-max-bytes`
    pub stream_node_bytes: usize,
    /// `stream-node-max-entries`
    pub stream_node_entries: usize,
    /// `hll-sparse-max-bytes`
    pub hll_sparse_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            string_bytes: 512 << 20,
            list_listpack_size: -2,
            hash_listpack_entries: 512,
            hash_listpack_value: 64,
            set_intset_entries: 512,
            set_listpack_entries: 128,
            set_listpack_value: 64,
            zset_listpack_entries: 128,
            zset_listpack_value: 64,
            stream_node_bytes: 4096,
            stream_node_entries: 100,
            hll_sparse_bytes: 3000,
        }
    }
}

impl Object {
    pub(crate) fn take(&mut self) -> Self {
        std::mem::replace(self, Self::Taken)
    }

    /// The name that TYPE gives.
    pub fn type_name(&self) -> &'static str {
        "string"
    }

    /// The name that OBJECT ENCODING gives.
    pub fn encoding(&self) -> &'static str {
        "raw"
    }

    /// Whether the key must go because its last element has.
    pub fn is_empty(&self) -> bool {
        false
    }

    pub fn is_slow_to_drop(&self) -> bool {
        matches!(self, Self::String(bytes) if bytes.len() > 4 << 20)
    }

    /// No field expires earlier. Takes constant time.
    #[inline]
    pub fn field_deadline(&self) -> Option<UnixMs> {
        None
    }

    /// Removes the fields whose expiry is before `now`, and returns their names.
    pub(crate) fn expire_fields(&mut self, _now: UnixMs) -> Vec<Vec<u8>> {
        Vec::new()
    }

    /// Copies a small object, and shares the chunks of a large one.
    pub fn freeze(&self) -> Frozen {
        match self {
            Self::String(bytes) => Frozen::String(bytes.share()),
            Self::Taken => unreachable!("a taken object is never in a table"),
        }
    }
}

impl Frozen {
    /// The memory that holding this may cost: what was copied, and all of a string, which writers replace whole.
    pub fn weight(&self) -> usize {
        match self {
            Self::String(bytes) => bytes.len(),
        }
    }
}
