//! Writing records and values.

use super::{Checksum, Consumer, Group, Header, PendingEntry, Stream, StreamId, StreamState};
use super::{codes, dump, intset, long_string};
use crate::listpack::{Element, Listpack};
use crate::lzf::Compressor;
use crate::number::parse_integer;

/// Shorter strings are not worth compressing.
const MIN_COMPRESSED_LEN: usize = 21;
/// Up to this length, a failed attempt to compress costs more than writing the string.
const SHORT_STRING_LEN: usize = 256;
/// After this many short strings in a row did not compress, only one in this many is tried, until one does.
const TIMEOUT: u32 = 31;

/// Appends RDB records to a buffer, which the caller may drain between any two calls.
///
/// A file is nine bytes kept for [`header`](Self::header), the records, [`end`](Self::end), and a [`Checksum`].
///
/// A method that starts a value takes its `key`, or `None` in a DUMP payload. After a `begin_` method the caller owes
/// exactly as many pieces as it announced.
#[derive(Debug)]
pub struct Encoder {
    out: Vec<u8>,
    header: Header,
    compressor: Option<Compressor>,
    short_failures: u32,
}

impl Encoder {
    pub fn new(compress: bool) -> Self {
        Self {
            out: Vec::new(),
            header: Header::REDIS_10,
            compressor: compress.then(Compressor::new),
            short_failures: 0,
        }
    }

    /// What has been written and not yet drained.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.out
    }

    /// The buffer, to clear or to swap for another.
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.out
    }

    /// The oldest header that can hold all that has been written so far.
    pub fn header(&self) -> Header {
        self.header
    }

    /// Makes a whole file of records that were never drained: adds the header, the end marker and the checksum.
    pub fn into_file(mut self) -> Vec<u8> {
        self.end();
        let mut checksum = Checksum::new();
        checksum.update(&self.out);
        [&self.header.to_bytes()[..], &self.out, &checksum.finish(self.header)].concat()
    }

    /// Makes a DUMP payload of the one value that was written without a key.
    pub fn into_dump(mut self) -> Vec<u8> {
        dump::seal(&mut self.out, self.header);
        self.out
    }

    pub fn aux(&mut self, name: &[u8], value: &[u8]) {
        self.out.push(codes::AUX);
        self.string(name);
        self.string(value);
    }

    pub fn function(&mut self, source: &[u8]) {
        self.out.push(codes::FUNCTION);
        self.string(source);
    }

    pub fn select(&mut self, db: u64) {
        self.out.push(codes::SELECT);
        self.length(db);
    }

    pub fn size_hint(&mut self, keys: u64, expiring: u64) {
        self.out.push(codes::SIZE_HINT);
        self.length(keys);
        self.length(expiring);
    }

    /// The expiry of the next key.
    #[inline]
    pub fn expiry(&mut self, unix_ms: i64) {
        self.out.push(codes::EXPIRY_MS);
        self.time(unix_ms);
    }

    /// How long the next key has not been used.
    pub fn idle(&mut self, seconds: u64) {
        self.out.push(codes::IDLE);
        self.length(seconds);
    }

    /// The LFU counter of the next key.
    pub fn frequency(&mut self, counter: u8) {
        self.out.extend_from_slice(&[codes::FREQUENCY, counter]);
    }

    /// The end marker, which is the last byte that the checksum covers.
    pub fn end(&mut self) {
        self.out.push(codes::END);
    }
}

/// Values.
impl Encoder {
    #[inline]
    pub fn string_value(&mut self, key: Option<&[u8]>, value: &[u8]) {
        self.begin_string(key);
        self.string(value);
    }

    /// Then [`long_string`](Self::long_string).
    #[inline]
    pub fn begin_string(&mut self, key: Option<&[u8]>) {
        self.start(codes::STRING, key);
    }

    /// A string wherever one is due: as a value, a member, a part of a field, or a listpack. `spill` may drain the buffer.
    ///
    /// It is not compressed if that would keep many pieces waiting that are stale: held only to be written.
    pub fn long_string<P: AsRef<[u8]>, E>(
        &mut self,
        pieces: Vec<P>,
        is_stale: impl Fn(&P) -> bool,
        spill: impl FnMut(&mut Vec<u8>) -> Result<(), E>,
    ) -> Result<(), E> {
        long_string::write(&mut self.out, self.compressor.as_mut(), pieces, is_stale, spill)
    }

    /// Then [`list_chunk`](Self::list_chunk) for each chunk, from head to tail.
    pub fn begin_list(&mut self, key: Option<&[u8]>, chunks: usize) {
        self.begin(codes::LIST_OF_LISTPACKS, key, chunks);
    }

    /// An element of more than 8 KiB should be a chunk by itself: only then is it sure to be written in a form that
    /// both Redis and Valkey read (see [`Listpack::is_portable`]).
    pub fn list_chunk(&mut self, chunk: &Listpack) {
        let bytes = self.begin_list_chunk(chunk);
        self.blob(bytes);
    }

    /// Then the string that comes back.
    pub fn begin_list_chunk<'a>(&mut self, chunk: &'a Listpack) -> &'a [u8] {
        if let Some(Element::Bytes(element)) = chunk.first().filter(|_| chunk.len() == 1 && !chunk.is_portable()) {
            self.length(codes::NODE_PLAIN);
            return element;
        }
        self.length(codes::NODE_PACKED);
        chunk.as_bytes()
    }

    /// A whole set. Version 10 has no listpack of members, so this writes an intset or a plain set.
    pub fn packed_set(&mut self, key: Option<&[u8]>, members: &Listpack) {
        if let Some(intset) = intset::from_listpack(members) {
            self.start(codes::SET_INTSET, key);
            return self.blob(&intset);
        }
        self.begin_set(key, members.len());
        members.iter().for_each(|member| self.member(member));
    }

    /// Then [`member`](Self::member) for each.
    pub fn begin_set(&mut self, key: Option<&[u8]>, members: usize) {
        self.begin(codes::SET, key, members);
    }

    #[inline]
    pub fn member<'a>(&mut self, member: impl Into<Element<'a>>) {
        self.element(member.into());
    }

    /// A whole hash, from fields each followed by its value.
    pub fn packed_hash(&mut self, key: Option<&[u8]>, pairs: &Listpack) {
        if !pairs.is_portable() {
            self.begin_hash(key, pairs.len() / 2);
            return pairs.iter().pairs().for_each(|(name, value)| self.field(name, value));
        }
        self.start(codes::HASH_LISTPACK, key);
        self.blob(pairs.as_bytes());
    }

    /// Then [`field`](Self::field) for each.
    pub fn begin_hash(&mut self, key: Option<&[u8]>, fields: usize) {
        self.begin(codes::HASH, key, fields);
    }

    #[inline]
    pub fn field<'a>(&mut self, name: impl Into<Element<'a>>, value: impl Into<Element<'a>>) {
        self.element(name.into());
        self.element(value.into());
    }

    /// Then [`expiring_field`](Self::expiring_field) for each field, whether it expires or not. From here on
    /// [`header`](Self::header) is Valkey's, which Redis does not load.
    pub fn begin_expiring_hash(&mut self, key: Option<&[u8]>, fields: usize) {
        self.header = Header::VALKEY_80;
        self.begin(codes::VALKEY_EXPIRING_HASH, key, fields);
    }

    pub fn expiring_field<'a>(
        &mut self,
        name: impl Into<Element<'a>>,
        value: impl Into<Element<'a>>,
        expiry_ms: Option<i64>,
    ) {
        self.field(name, value);
        self.field_expiry(expiry_ms);
    }

    /// What follows the value in an [`expiring_field`](Self::expiring_field).
    #[inline]
    pub fn field_expiry(&mut self, expiry_ms: Option<i64>) {
        self.time(expiry_ms.map_or(-1, |time| time.max(0)));
    }

    /// A whole sorted set, from members each followed by its score, ordered by score and then by member.
    pub fn packed_sorted_set(&mut self, key: Option<&[u8]>, pairs: &Listpack) {
        if !pairs.is_portable() {
            self.begin_sorted_set(key, pairs.len() / 2);
            let scored = pairs.iter().pairs().map(|(member, score)| (member, score.double().unwrap_or_default()));
            return scored.for_each(|(member, score)| self.scored_member(member, score));
        }
        self.start(codes::SORTED_SET_LISTPACK, key);
        self.blob(pairs.as_bytes());
    }

    /// Then [`scored_member`](Self::scored_member) for each, in any order. Redis loads the highest first fastest.
    pub fn begin_sorted_set(&mut self, key: Option<&[u8]>, members: usize) {
        self.begin(codes::SORTED_SET, key, members);
    }

    #[inline]
    pub fn scored_member<'a>(&mut self, member: impl Into<Element<'a>>, score: f64) {
        self.element(member.into());
        self.score(score);
    }

    /// What follows the member in a [`scored_member`](Self::scored_member).
    #[inline]
    pub fn score(&mut self, score: f64) {
        self.out.extend_from_slice(&score.to_le_bytes());
    }

    /// A whole stream.
    pub fn stream(&mut self, key: Option<&[u8]>, stream: &Stream) {
        self.begin_stream(key, stream.nodes.len());
        stream.nodes.iter().for_each(|node| self.stream_node(node.master_id, &node.listpack));
        self.stream_state(&stream.state, stream.groups.len());
        stream.groups.iter().for_each(|group| self.stream_group(group));
    }

    /// Then [`stream_node`](Self::stream_node) for each, in order, and then [`stream_state`](Self::stream_state).
    pub fn begin_stream(&mut self, key: Option<&[u8]>, nodes: usize) {
        self.begin(codes::STREAM_2, key, nodes);
    }

    pub fn stream_node(&mut self, master_id: StreamId, listpack: &Listpack) {
        self.begin_stream_node(master_id);
        self.blob(listpack.as_bytes());
    }

    /// Then the bytes of its listpack, as a string.
    pub fn begin_stream_node(&mut self, master_id: StreamId) {
        self.blob(&master_id.to_bytes());
    }

    /// Then [`stream_group`](Self::stream_group) for each.
    pub fn stream_state(&mut self, state: &StreamState, groups: usize) {
        self.length(state.length);
        [state.last_id, state.first_id, state.max_deleted_id].into_iter().for_each(|id| self.stream_id(id));
        self.length(state.entries_added);
        self.length(groups as u64);
    }

    pub fn stream_group(&mut self, group: &Group) {
        self.begin_stream_group(group, group.pending.len());
        group.pending.iter().for_each(|&entry| self.pending_entry(entry));
        self.begin_consumers(group.consumers.len());
        for consumer in &group.consumers {
            self.begin_consumer(consumer, consumer.pending.len());
            consumer.pending.iter().for_each(|&id| self.consumer_entry(id));
        }
    }

    /// A group without its lists. Then [`pending_entry`](Self::pending_entry) for each, in order, and then
    /// [`begin_consumers`](Self::begin_consumers).
    pub fn begin_stream_group(&mut self, group: &Group, pending: usize) {
        self.string(&group.name);
        self.stream_id(group.last_delivered_id);
        self.length(group.entries_read.unwrap_or(u64::MAX));
        self.length(pending as u64);
    }

    #[inline]
    pub fn pending_entry(&mut self, entry: PendingEntry) {
        self.out.extend_from_slice(&entry.id.to_bytes());
        self.time(entry.delivery_time_ms);
        self.length(entry.delivery_count);
    }

    /// Then [`begin_consumer`](Self::begin_consumer) for each.
    pub fn begin_consumers(&mut self, consumers: usize) {
        self.length(consumers as u64);
    }

    /// A consumer without its list. Then [`consumer_entry`](Self::consumer_entry) for each of its pending entries.
    pub fn begin_consumer(&mut self, consumer: &Consumer, pending: usize) {
        self.string(&consumer.name);
        self.time(consumer.seen_time_ms);
        self.length(pending as u64);
    }

    #[inline]
    pub fn consumer_entry(&mut self, id: StreamId) {
        self.out.extend_from_slice(&id.to_bytes());
    }
}

/// What records and values are made of.
impl Encoder {
    #[inline]
    fn start(&mut self, code: u8, key: Option<&[u8]>) {
        self.out.push(code);
        if let Some(key) = key {
            self.string(key);
        }
    }

    fn begin(&mut self, code: u8, key: Option<&[u8]>, pieces: usize) {
        self.start(code, key);
        self.length(pieces as u64);
    }

    #[inline]
    fn time(&mut self, unix_ms: i64) {
        self.out.extend_from_slice(&unix_ms.to_le_bytes());
    }

    fn stream_id(&mut self, id: StreamId) {
        self.length(id.ms);
        self.length(id.seq);
    }

    #[inline]
    fn length(&mut self, length: u64) {
        push_length(&mut self.out, length);
    }

    #[inline]
    fn element(&mut self, element: Element<'_>) {
        match element {
            Element::Integer(value) if let Ok(small) = i32::try_from(value) => self.integer(small),
            _ => self.string(&element.bytes()),
        }
    }

    #[inline]
    fn string(&mut self, bytes: &[u8]) {
        const LONGEST_INTEGER: usize = "-2147483648".len();
        if bytes.len() <= LONGEST_INTEGER
            && let Some(small) = parse_integer(bytes).and_then(|value| i32::try_from(value).ok())
        {
            return self.integer(small);
        }
        self.blob(bytes);
    }

    fn integer(&mut self, value: i32) {
        let [a, b, c, d] = value.to_le_bytes();
        match value {
            -0x80..0x80 => self.out.extend_from_slice(&[codes::STRING_INT_8, a]),
            -0x8000..0x8000 => self.out.extend_from_slice(&[codes::STRING_INT_16, a, b]),
            _ => self.out.extend_from_slice(&[codes::STRING_INT_32, a, b, c, d]),
        }
    }

    #[inline]
    fn blob(&mut self, bytes: &[u8]) {
        if bytes.len() < MIN_COMPRESSED_LEN || !self.compressed(bytes) {
            self.length(bytes.len() as u64);
            self.out.extend_from_slice(bytes);
        }
    }

    /// Writes the compressed form, if there is one worth having.
    fn compressed(&mut self, bytes: &[u8]) -> bool {
        let Some(compressor) = &mut self.compressor else { return false };
        let short = bytes.len() <= SHORT_STRING_LEN;
        if short {
            self.short_failures = self.short_failures.wrapping_add(1);
            if self.short_failures > TIMEOUT && !self.short_failures.is_multiple_of(TIMEOUT) {
                return false;
            }
        }
        let Some(compressed) = compressor.compress(bytes) else { return false };
        if short {
            self.short_failures = 0;
        }
        self.out.push(codes::STRING_LZF);
        push_length(&mut self.out, compressed.len() as u64);
        push_length(&mut self.out, bytes.len() as u64);
        self.out.extend_from_slice(compressed);
        true
    }
}

#[inline]
pub(super) fn push_length(out: &mut Vec<u8>, length: u64) {
    match length {
        0..0x40 => out.push(length as u8),
        0x40..0x4000 => out.extend_from_slice(&(0x4000 | length as u16).to_be_bytes()),
        0x4000..0x1_0000_0000 => {
            out.push(codes::LENGTH_32);
            out.extend_from_slice(&(length as u32).to_be_bytes());
        }
        _ => {
            out.push(codes::LENGTH_64);
            out.extend_from_slice(&length.to_be_bytes());
        }
    }
}
