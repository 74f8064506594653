//! Loading RDB data: one thread decodes and hashes, and the other builds the tables. They take turns at allocating
//! small strings, since the kernel's clearing of new pages can be most of the work.

use std::io::Read;
use std::path::Path;

use perdure_formats::number::parse_integer;
use perdure_formats::rdb::{self, Reader, Record, Value};
use perdure_store::UnixMs;
use perdure_store::keyspace::Usage;
use perdure_store::load::{self, Assembler, Decoded, Gathered};
use perdure_store::table::{Entry, KeyHash};

use super::read_ahead::{self, Pass, pipe};
use super::sorter::{Bin, Sorter};
use super::{Counts, Loader, RecoveryError, Request, Result, settle};
use crate::disk::{Disk, Doing, FileReader};
use crate::position::AuxPosition;

const PIECE_KEYS: usize = 4096;
/// A piece also ends at this many elements of collections, so that a few huge ones keep both threads busy.
const PIECE_ELEMENTS: usize = 32 << 10;
/// And at this many bytes of values, so that a check soon notices that its memory is used up.
const PIECE_BYTES: usize = 4 << 20;
/// The table's slots are prefetched for this many keys at a time, one run ahead. A processor ignores a longer burst of hints.
const RUN: usize = 8;
/// No key takes fewer bytes in a file, which bounds what a size hint may claim.
const MIN_KEY_BYTES: u64 = 4;
/// A longer key and value are not worth copying once more.
const MAX_UNMADE_BYTES: usize = 256;

/// Keys of one database.
#[derive(Default)]
struct Piece {
    db: usize,
    /// How many keys the file says that the database has.
    hint: usize,
    hashes: Vec<KeyHash>,
    entries: Vec<Entry>,
    unmade: Unmade,
    gathered: Vec<Gathered>,
    libraries: Vec<Vec<u8>>,
}

impl read_ahead::Piece for Piece {
    fn weight(&self) -> usize {
        let elements: usize = self.gathered.iter().map(Gathered::element_count).sum();
        self.unmade.bytes.capacity() + (self.entries.len() + self.unmade.shapes.len() + elements) * 32
    }
}

/// Keys of one database that are made, and not yet in its table.
struct Waiting {
    db: usize,
    keys: Sorter,
}

/// Strings whose entries the inserting thread makes.
#[derive(Default)]
struct Unmade {
    /// Each key and then its value.
    bytes: Vec<u8>,
    shapes: Vec<(usize, usize, Option<UnixMs>)>,
    hashes: Vec<KeyHash>,
}

impl Unmade {
    #[inline]
    fn push(&mut self, key: &[u8], value: &[u8], expiry: Option<UnixMs>) {
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        self.shapes.push((key.len(), value.len(), expiry));
        self.hashes.push(KeyHash::of(key));
    }

    fn make(&mut self, hashes: &mut Vec<KeyHash>, entries: &mut Vec<Entry>) {
        let mut rest = self.bytes.as_slice();
        for (key_len, value_len, expiry) in self.shapes.drain(..) {
            let (key, value);
            (key, rest) = rest.split_at(key_len);
            (value, rest) = rest.split_at(value_len);
            entries.push(Entry::new(key, value, expiry));
        }
        hashes.append(&mut self.hashes);
        self.bytes.clear();
    }
}

struct Decoder<'a> {
    reader: Reader<FileReader>,
    disk: &'a dyn Disk,
    path: &'a Path,
    len: u64,
    request: &'a Request,
    db: usize,
    /// How many more keys the size hints may claim.
    hint_budget: u64,
    drop_before: UnixMs,
    makes_entries: bool,
    counts: Counts,
    aux_position: AuxPosition,
}

fn refuse(path: &Path, problem: impl ToString) -> RecoveryError {
    RecoveryError::Rdb { path: path.to_owned(), problem: problem.to_string() }
}

impl Decoder<'_> {
    fn fill(&mut self, piece: &mut Piece, pass: &mut Pass<Piece>) -> Result<bool> {
        let (path, request) = (self.path, self.request);
        (piece.db, piece.hint) = (self.db, 0);
        self.makes_entries = !self.makes_entries;
        let (mut elements, mut bytes) = (0, 0);
        while piece.entries.len() + piece.unmade.shapes.len() < PIECE_KEYS
            && elements < PIECE_ELEMENTS
            && bytes < PIECE_BYTES
        {
            match self.reader.next_record().map_err(|error| refuse(path, error))? {
                None => return Ok(false),
                Some(Record::Key(record))
                    if record.expiry_ms.is_some_and(|expiry| expiry < self.drop_before)
                        || !request.room.keeps_data() =>
                {
                    let has_expired = record.expiry_ms.is_some_and(|expiry| expiry < self.drop_before);
                    *(if has_expired { &mut self.counts.expired } else { &mut self.counts.loaded }) += 1;
                    if let Some(suspects) = load::verify(record, self.len).map_err(|error| refuse(path, error))? {
                        let settled = settle(suspects, &self.reader, self.disk, path, &request.limits);
                        settled.map_err(|error| refuse(path, error))?;
                    }
                    elements += PIECE_ELEMENTS / PIECE_KEYS;
                    request.progress.delay(|| self.reader.position());
                }
                Some(Record::Key(rdb::Entry { key, value: Value::String(value), expiry_ms, .. }))
                    if !self.makes_entries && key.len() + value.len() <= MAX_UNMADE_BYTES =>
                {
                    self.counts.loaded += 1;
                    piece.unmade.push(key, value, expiry_ms);
                    request.progress.delay(|| self.reader.position());
                }
                Some(Record::Key(record)) => {
                    let mut pause = |run| {
                        piece.gathered.extend(run);
                        let goes_on = pass(piece);
                        (piece.db, piece.hint) = (self.db, 0);
                        if goes_on { Ok(()) } else { Err(load::Error::Stopped) }
                    };
                    match load::decode(record, &request.limits, &mut pause).map_err(|error| refuse(path, error))? {
                        Decoded::Gathered(gathered) => {
                            self.counts.loaded += 1;
                            elements += gathered.element_count();
                            piece.gathered.push(*gathered);
                        }
                        Decoded::Whole(Some(entry)) => {
                            self.counts.loaded += 1;
                            bytes += entry.object().map_or(0, |object| object.memory_usage(1));
                            Usage::new(request.progress.started().unix_ms(), None).store(&entry);
                            piece.hashes.push(KeyHash::of(entry.key()));
                            piece.entries.push(entry);
                        }
                        Decoded::Whole(None) => {}
                    }
                    request.progress.delay(|| self.reader.position());
                }
                Some(Record::Select(db)) => {
                    let (position, databases) = (self.reader.record_offset(), request.databases);
                    let db = usize::try_from(db).ok().filter(|&db| db < databases);
                    self.db =
                        db.ok_or_else(|| RecoveryError::Database { path: path.to_owned(), position, databases })?;
                    break;
                }
                Some(Record::SizeHint { keys, .. }) => {
                    let keys = keys.min(self.hint_budget);
                    (piece.hint, self.hint_budget) = (keys as usize, self.hint_budget - keys);
                }
                Some(Record::Function(source)) => piece.libraries.push(source.to_vec()),
                Some(Record::Aux { name: b"used-mem", value }) => {
                    request.progress.set_used_memory(parse_integer(value).unwrap_or(0).unsigned_abs());
                }
                Some(Record::Aux { name, value }) => {
                    self.aux_position.record(name, value);
                    if self.aux_position.position().is_some() {
                        // Other servers have the same keys at this position, so their removal must go through the log.
                        self.drop_before = UnixMs::MIN;
                    }
                }
            }
        }
        request.progress.set_position(self.reader.position());
        Ok(true)
    }
}

impl Loader<'_> {
    pub(super) fn starts_with_rdb(&self, path: &Path) -> Result<bool> {
        let mut start = Vec::new();
        self.disk.reader(path, 0)?.take(rdb::HEADER_LEN as u64).read_to_end(&mut start).doing("read", path)?;
        // What is named as RDB data and is not commands either must fail as RDB data, even if it is empty.
        let is_named = path.extension().is_some_and(|extension| extension == "rdb");
        Ok(rdb::has_magic(&start) || is_named && !matches!(start.first(), Some(b'*' | b'#')))
    }

    /// Loads the RDB data at the start of a file, and returns where it ends.
    pub(super) fn read_rdb(&mut self, path: &Path, len: u64, drop_expired: bool) -> Result<u64> {
        self.request.room.check(len)?;
        let mut reader = Reader::new(self.disk.reader(path, 0)?).map_err(|error| refuse(path, error))?;
        if !self.request.settings.rdb_checksum {
            reader.skip_checksum();
        }
        let mut decoder = Decoder {
            reader,
            disk: self.disk,
            path,
            len,
            request: self.request,
            db: 0,
            hint_budget: if self.request.room.keeps_data() { len / MIN_KEY_BYTES } else { 0 },
            drop_before: if drop_expired { self.request.progress.started().unix_ms() } else { UnixMs::MIN },
            makes_entries: false,
            counts: Counts::default(),
            aux_position: AuxPosition::default(),
        };
        let mut waiting = Waiting { db: 0, keys: Sorter::for_keys(0) };
        let mut assembler = Assembler::default();
        let consume = |piece: &mut Piece| self.take_piece(piece, &mut assembler, &mut waiting, path);
        pipe(len, |piece, pass| decoder.fill(piece, pass), consume)?;
        self.insert_all(waiting, path)?;
        self.counts = decoder.counts;
        self.rdb_position =
            decoder.aux_position.position().filter(|position| position.db.is_none_or(|db| db < self.request.databases));
        Ok(decoder.reader.position())
    }

    fn take_piece(
        &mut self,
        piece: &mut Piece,
        assembler: &mut Assembler,
        waiting: &mut Waiting,
        path: &Path,
    ) -> Result<()> {
        piece.libraries.drain(..).for_each(|source| self.keyspace.load_library(source));
        if piece.db != waiting.db || piece.hint > 0 {
            let next = Waiting { db: piece.db, keys: Sorter::for_keys(piece.hint) };
            self.insert_all(std::mem::replace(waiting, next), path)?;
        }
        if piece.hint > 0 && self.keyspace.table(piece.db).is_empty() {
            self.keyspace.reserve(piece.db, piece.hint);
        }
        let made = piece.entries.len();
        piece.unmade.make(&mut piece.hashes, &mut piece.entries);
        for gathered in piece.gathered.drain(..) {
            if let Some(entry) = assembler.add(gathered, &self.request.limits).map_err(|error| refuse(path, error))? {
                piece.hashes.push(KeyHash::of(entry.key()));
                piece.entries.push(entry);
            }
        }
        let usage = Usage::new(self.request.progress.started().unix_ms(), None);
        piece.entries[made..].iter().for_each(|entry| usage.store(entry));
        piece.hashes.drain(..).zip(piece.entries.drain(..)).for_each(|(hash, entry)| waiting.keys.add(hash, entry));
        while let Some(bin) = waiting.keys.due() {
            self.insert(waiting.db, bin, path)?;
        }
        self.request.room.check(0)
    }

    fn insert_all(&mut self, Waiting { db, keys }: Waiting, path: &Path) -> Result<()> {
        keys.into_bins().into_iter().try_for_each(|mut bin| self.insert(db, &mut bin, path))
    }

    fn insert(&mut self, db: usize, Bin { hashes, entries }: &mut Bin, path: &Path) -> Result<()> {
        let mut entries = entries.drain(..);
        let mut ahead = hashes.chunks(RUN).skip(1);
        for run in hashes.chunks(RUN) {
            self.keyspace.table(db).prefetch_slots(ahead.next().unwrap_or_default());
            let next_entries = entries.as_slice().iter().skip(RUN).take(RUN);
            next_entries.filter(|entry| entry.may_expire()).for_each(Entry::prefetch);
            for (&hash, entry) in run.iter().zip(&mut entries) {
                self.keyspace.load(db, hash, entry).map_err(|entry| {
                    let key = entry.key()[..entry.key().len().min(200)].escape_ascii();
                    refuse(path, format_args!("the key \"{key}\" is in database {db} twice"))
                })?;
            }
        }
        hashes.clear();
        Ok(())
    }
}
