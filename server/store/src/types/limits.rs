//! The options that the types of values depend on.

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
