//! One database as a command sees it: expired keys are gone, and a snapshot gets old values before they change.

use super::{Change, Counting, Event, EventClass, Keyspace, Usage};
use crate::UnixMs;
use crate::context::Request;
use crate::error::{Error, Result};
use crate::room::Room;
use crate::table::{Entry, KeyHash, Position, Table};
use crate::types::string::MEDIUM_MAX;
use crate::types::{Collection, StringRef};

/// A command that changes fewer members than this cannot allocate or free much by that.
const MANY: usize = 32;

/// The time of a command.
#[derive(Clone, Copy, Debug)]
pub enum Clock {
    Live(UnixMs),
    /// The command comes from a log. Nothing expires, since the log says when that happened.
    Replay(UnixMs),
}

/// A command reports each change with [`Database::changed`] or [`Database::shrunk`]; nothing else is logged.
pub struct Database<'a> {
    pub(super) keyspace: &'a mut Keyspace,
    index: usize,
    pub(super) clock: Clock,
    keeps_expired: bool,
    has_changed: bool,
    has_logged: bool,
}

impl<'a> Database<'a> {
    #[inline]
    pub(super) fn new(keyspace: &'a mut Keyspace, index: usize, clock: Clock) -> Self {
        Self { keyspace, index, clock, keeps_expired: false, has_changed: false, has_logged: false }
    }

    /// For a command that only reads, while nothing may be written: expired keys count as gone, but stay.
    #[inline]
    pub fn keeping_expired(self, keeps_expired: bool) -> Self {
        Self { keeps_expired, ..self }
    }

    pub fn keeps_expired(&self) -> bool {
        self.keeps_expired
    }

    pub fn index(&self) -> usize {
        self.index
    }

    pub fn database_count(&self) -> usize {
        self.keyspace.database_count()
    }

    /// Works in another database for a while. `index` is below [`Database::database_count`].
    pub fn within<T>(&mut self, index: usize, work: impl FnOnce(&mut Self) -> T) -> T {
        let own = std::mem::replace(&mut self.index, index);
        let result = work(self);
        self.index = own;
        result
    }

    #[inline]
    pub fn now(&self) -> UnixMs {
        let (Clock::Live(now) | Clock::Replay(now)) = self.clock;
        now
    }

    pub fn is_replay(&self) -> bool {
        matches!(self.clock, Clock::Replay(_))
    }

    #[inline]
    pub fn room(&self) -> Room {
        if self.is_replay() { Room::ANY } else { Room::limited() }
    }

    /// Fails unless there is room to remove this many members of a set or sorted set, and to keep that many copies of them.
    #[inline]
    pub fn check_room_to_remove(&self, key: &[u8], members: usize, copies: usize) -> Result {
        if members < MANY {
            return Ok(());
        }
        let Some(table) = self.table().get(key).and_then(|entry| entry.object()?.table()) else { return Ok(()) };
        let kept = copies * members.min(table.len()) * (table.typical_entry_bytes() + 16);
        self.room().check(kept + self.keyspace.copy_cost(self.index, key, members))
    }

    pub(crate) fn has_changed(&self) -> bool {
        self.has_changed
    }

    /// Whether giving something this deadline removes it at once.
    pub fn is_past(&self, deadline: UnixMs) -> bool {
        matches!(self.clock, Clock::Live(now) if deadline <= now)
    }

    /// Whether the entry, met in [`Database::table`], counts as gone.
    #[inline]
    pub fn is_expired(&self, entry: &Entry) -> bool {
        matches!((self.clock, entry.expiry()), (Clock::Live(now), Some(expiry)) if expiry < now)
    }

    /// The key's entry, unless it has expired. After a look-up of several keys, this lends them all at once.
    pub fn live(&self, key: &[u8]) -> Option<&Entry> {
        self.table().get(key).filter(|entry| !self.is_expired(entry))
    }

    /// The entries, expired ones included.
    #[inline]
    pub fn table(&self) -> &Table {
        self.keyspace.table(self.index)
    }

    #[inline]
    pub(super) fn table_mut(&mut self) -> &mut Table {
        &mut self.keyspace.databases[self.index].table
    }

    /// Finds a key, after removing what has expired of it.
    #[inline]
    pub(super) fn find(&mut self, hash: KeyHash, key: &[u8]) -> Option<Position> {
        let position = self.table().find(hash, key)?;
        match (self.clock, self.table().at(position).deadline()) {
            (Clock::Live(now), Some(deadline)) if deadline < now => self.expire(position, key, now),
            _ => Some(position),
        }
    }

    #[cold]
    fn expire(&mut self, position: Position, key: &[u8], now: UnixMs) -> Option<Position> {
        if !self.is_expired(self.table().at(position)) {
            if self.keeps_expired_fields() {
                return Some(position);
            }
            return self.remove_fields(position, key, |hash| hash.expire_step_once(now));
        }
        if self.keeps_expired {
            return None;
        }
        self.hand_over(position);
        let db = self.index;
        self.keyspace.stats.expired_keys += 1;
        self.keyspace.journal.record(db, &[b"DEL", key]);
        self.keyspace.announce(|| Change::Key { db, key: key.to_vec(), event: Event::EXPIRED });
        let entry = self.table_mut().remove(position);
        self.keyspace.discard(entry);
        None
    }

    #[inline]
    pub(super) fn hand_over(&mut self, position: Position) {
        self.keyspace.databases[self.index].hand_over(position, &mut self.keyspace.cut);
    }

    #[inline]
    fn touch(&self, entry: &Entry) {
        self.keyspace.meter.touch(entry, self.now());
    }

    #[inline]
    fn find_for_write(&mut self, hash: KeyHash, key: &[u8]) -> Option<Position> {
        self.find(hash, key).inspect(|&position| self.prepare_write(position))
    }

    #[inline]
    pub(super) fn prepare_write(&mut self, position: Position) {
        self.hand_over(position);
        self.touch(self.table().at(position));
    }

    #[inline]
    pub(super) fn insert(&mut self, hash: KeyHash, entry: Entry) -> Position {
        Usage::new(self.now(), None).store(&entry);
        if self.keyspace.interest.new_keys {
            self.notice(entry.key(), Event::NEW);
        }
        self.keyspace.insert(self.index, hash, entry)
    }

    #[cold]
    fn notice(&mut self, key: &[u8], event: Event) {
        self.keyspace.changes.push(Change::Noticed { db: self.index, key: key.to_vec(), event });
    }

    #[inline]
    fn count_look_up(&mut self, key: &[u8], is_hit: bool) {
        let stats = &mut self.keyspace.stats;
        *(if is_hit { &mut stats.hits } else { &mut stats.misses }) += 1;
        if !is_hit && self.keyspace.interest.misses {
            self.notice(key, EventClass::Miss.event("keymiss"));
        }
    }

    /// How frequencies are counted, if they are.
    pub fn counting(&self) -> Option<Counting> {
        self.keyspace.meter.counting
    }

    /// Looks a key up without counting it as a use.
    #[inline]
    pub fn peek(&mut self, key: &[u8]) -> Option<&Entry> {
        self.find(KeyHash::of(key), key).map(|position| self.table().at(position))
    }

    /// As [`Database::peek`], but it counts as a hit or a miss.
    pub fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        let position = self.find(KeyHash::of(key), key);
        self.count_look_up(key, position.is_some());
        position.map(|position| self.table().at(position))
    }

    /// Looks a key up for reading.
    #[inline]
    pub fn entry(&mut self, key: &[u8]) -> Option<&Entry> {
        let position = self.find(KeyHash::of(key), key);
        self.read(key, position)
    }

    #[inline]
    pub(super) fn read(&mut self, key: &[u8], position: Option<Position>) -> Option<&Entry> {
        self.count_look_up(key, position.is_some());
        let entry = self.table().at(position?);
        self.touch(entry);
        Some(entry)
    }

    /// Looks a key up to change its value.
    #[inline]
    pub fn entry_mut(&mut self, key: &[u8]) -> Option<&mut Entry> {
        self.find_for_write(KeyHash::of(key), key).map(|position| self.table_mut().at_mut(position))
    }

    #[inline]
    pub fn string(&mut self, key: &[u8]) -> Result<Option<StringRef<'_>>> {
        self.entry(key).map(|entry| entry.string().ok_or(Error::WRONG_TYPE)).transpose()
    }

    #[inline]
    pub fn get<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&T>> {
        self.entry(key).map(|entry| entry.collection().ok_or(Error::WRONG_TYPE)).transpose()
    }

    /// As [`Database::get`], for a write that looks before it acts: it does not count as a use.
    #[inline]
    pub fn peek_as<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&T>> {
        self.peek(key).map(|entry| entry.collection().ok_or(Error::WRONG_TYPE)).transpose()
    }

    #[inline]
    pub fn get_mut<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&mut T>> {
        self.entry_mut(key).map(|entry| entry.object_mut().and_then(T::of_mut).ok_or(Error::WRONG_TYPE)).transpose()
    }

    /// The collection, made empty if the key is absent. The caller must not leave it so.
    #[inline]
    pub fn get_or_create<T: Collection>(&mut self, key: &[u8]) -> Result<&mut T> {
        let entry = self.entry_or_insert(key, || Entry::with_object(key, T::default().into_object(), None));
        entry.object_mut().and_then(T::of_mut).ok_or(Error::WRONG_TYPE)
    }

    #[inline]
    pub fn entry_or_insert(&mut self, key: &[u8], make: impl FnOnce() -> Entry) -> &mut Entry {
        let hash = KeyHash::of(key);
        let position = self.find_for_write(hash, key).unwrap_or_else(|| self.insert(hash, make()));
        self.table_mut().at_mut(position)
    }

    /// Adds the entry, in place of any with its key.
    pub fn put(&mut self, entry: Entry) {
        self.put_hashed(KeyHash::of(entry.key()), entry);
    }

    /// As [`Database::put`], given the hash of the entry's key.
    #[inline]
    pub fn put_hashed(&mut self, hash: KeyHash, entry: Entry) {
        match self.find_for_write(hash, entry.key()) {
            Some(position) => self.replace(position, entry),
            None => _ = self.insert(hash, entry),
        }
    }

    /// Makes a command's result the key's value, or deletes the key if it is empty, and reports that.
    ///
    /// Returns whether anything changed.
    pub fn store<T: Collection>(&mut self, key: &[u8], result: T, event: Event) -> bool {
        let object = result.into_object();
        if !object.is_empty() {
            self.put(Entry::with_object(key, object, None));
            self.changed(key, event, 1);
        } else if self.remove(key) {
            self.changed(key, Event::DEL, 1);
        } else {
            return false;
        }
        true
    }

    /// As [`Database::put`] with a string, but with no allocation if the old value has the same shape.
    #[inline]
    pub fn put_string(&mut self, key: &[u8], value: &[u8], expiry: Option<UnixMs>) {
        let hash = KeyHash::of(key);
        let Some(position) = self.find_for_write(hash, key) else {
            self.insert(hash, Entry::with_string(key, value, expiry));
            return;
        };
        let old = self.table().at(position);
        if old.object().is_none() && old.has_expiry() == expiry.is_some() && value.len() <= MEDIUM_MAX {
            self.table_mut().at_mut(position).set_bytes(value);
            if expiry.is_some() {
                self.table_mut().set_expiry(position, expiry);
            }
        } else {
            self.replace(position, Entry::with_string(key, value, expiry));
        }
    }

    fn replace(&mut self, position: Position, entry: Entry) {
        let old = self.table_mut().replace(position, entry);
        self.keyspace.discard(old);
    }

    /// Returns whether the key exists.
    pub fn set_expiry(&mut self, key: &[u8], expiry: Option<UnixMs>) -> bool {
        let position = self.find_for_write(KeyHash::of(key), key);
        position.map(|position| self.table_mut().set_expiry(position, expiry)).is_some()
    }

    /// Removes a key and returns its entry.
    pub fn take(&mut self, key: &[u8]) -> Option<Entry> {
        self.find_for_write(KeyHash::of(key), key).map(|position| self.table_mut().remove(position))
    }

    /// Returns whether the key existed.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.take(key).map(|entry| self.keyspace.discard(entry)).is_some()
    }

    /// Removes a key that was given a deadline in the past, and reports and logs that.
    pub fn expire_now(&mut self, key: &[u8]) {
        if self.remove(key) {
            self.keyspace.stats.expired_keys += 1;
            self.changed(key, Event::EXPIRED, 1);
            self.log_as(&[b"DEL", key]);
        }
    }

    /// Reports `count` changes to a key.
    #[inline]
    pub fn changed(&mut self, key: &[u8], event: Event, count: usize) {
        self.changed_quietly(count);
        let db = self.index;
        self.keyspace.announce(|| Change::Key { db, key: key.to_vec(), event });
    }

    /// As [`Database::changed`], for a change that wakes no client and breaks no WATCH.
    #[inline]
    pub fn changed_quietly(&mut self, count: usize) {
        self.has_changed = true;
        self.keyspace.change_count += count as u64;
        if count >= MANY * MANY {
            // It may have been a trim.
            self.keyspace.shed = usize::MAX;
        }
    }

    /// As [`Database::changed`], after elements were removed: a collection left empty is deleted.
    pub fn shrunk(&mut self, key: &[u8], event: Event, count: usize) {
        self.changed(key, event, count);
        if self.table().get(key).and_then(Entry::object).is_some_and(|object| object.is_empty()) {
            self.remove(key);
            self.changed(key, Event::DEL, 0);
        }
    }

    /// Logs this command in place of the request, which would not give the same result when replayed.
    pub fn log_as(&mut self, args: &[&[u8]]) {
        self.has_logged = true;
        self.keyspace.journal.record(self.index, args);
    }

    pub fn flush(&mut self) {
        self.keyspace.clear(self.index);
        self.log_flush(b"FLUSHDB");
    }

    pub fn flush_all(&mut self) {
        std::mem::take(&mut self.keyspace.in_use).into_iter().for_each(|db| self.keyspace.clear(db));
        self.log_flush(b"FLUSHALL");
    }

    fn log_flush(&mut self, name: &[u8]) {
        self.has_logged = true;
        self.keyspace.journal.record_flush(self.index, name);
        self.keyspace.announce(|| Change::Flushed);
    }

    /// Exchanges the contents of two databases. Both are below [`Database::database_count`].
    pub fn swap(&mut self, a: usize, b: usize) {
        self.keyspace.swap(a, b);
        self.has_changed = true;
        self.keyspace.change_count += 1;
        if a != b {
            self.keyspace.announce(|| Change::Database { db: a });
            self.keyspace.announce(|| Change::Database { db: b });
        }
    }

    #[inline]
    pub(crate) fn finish_command(&mut self, request: Request, has_succeeded: bool) {
        if self.has_changed && !self.has_logged {
            debug_assert!(has_succeeded, "a replay refuses a command that fails, so it must log its own effect");
            match request.encoded {
                Some(encoded) => self.keyspace.journal.record_encoded(self.index, encoded),
                None => self.keyspace.journal.record(self.index, request.args),
            }
        }
        (self.has_changed, self.has_logged) = (false, false);
    }
}
