//! The expiry of hash fields.
//!
//! Any look-up of a hash removes expired fields, but only a step's worth now and then, so that millions which
//! expire at once stall nobody. Until active expiry has caught up, the rest still count towards the hash's length and
//! keep its key alive, as in Valkey. A command never sees them: it says which fields it wants, and those go first.
//!
//! A replica removes none by itself, since its primary may yet extend their lives. It hides them from its readers.

use std::borrow::Cow;

use perdure_formats::resp::ReplyBuffer;

use super::{Change, Clock, Database, Event, EventClass};
use crate::UnixMs;
use crate::context::Args;
use crate::error::{Error, Result};
use crate::table::{Entry, KeyHash, Position};
use crate::types::hash::Field;
use crate::types::{Collection, Hash};

const FIELDS_PER_COMMAND: usize = 1024;

/// The fields that a command is about to read or write.
#[derive(Clone, Copy)]
pub enum Wanted<'a> {
    Names(Args<'a>),
    /// Names, each followed by a value.
    Pairs(Args<'a>),
}

/// A hash that is read by name, or the absence of one.
#[derive(Clone, Copy)]
pub struct LiveFields<'a> {
    hash: Option<&'a Hash>,
    hidden_before: UnixMs,
}

impl<'a> LiveFields<'a> {
    #[inline]
    pub fn field(self, name: &'a [u8]) -> Option<Field<'a>> {
        self.hash?.field(name).filter(|field| !field.is_expired(self.hidden_before))
    }

    /// Writes a field's value, or null.
    #[inline]
    pub fn write_value(self, name: &[u8], reply: &mut ReplyBuffer) {
        match self.hash {
            Some(hash) => hash.write_value(name, self.hidden_before, reply),
            None => reply.null(),
        }
    }
}

impl Database<'_> {
    /// As [`Database::get`], for reading the wanted fields of a hash.
    #[inline]
    pub fn hash(&mut self, key: &[u8], wanted: Wanted) -> Result<LiveFields<'_>> {
        let (position, hidden_before) = (self.find_fields(KeyHash::of(key), key, wanted), self.hidden_before());
        let hash = self.read(key, position).map(|entry| entry.collection().ok_or(Error::WRONG_TYPE)).transpose()?;
        Ok(LiveFields { hash, hidden_before })
    }

    /// As [`Database::get`], for reading the whole of a hash. It has no expired field.
    pub fn whole_hash(&mut self, key: &[u8]) -> Result<Option<Cow<'_, Hash>>> {
        while self.expire_more_fields(key).is_some() {}
        let (hidden_before, room) = (self.hidden_before(), self.room());
        if let Some(entry) = self.table().get(key).filter(|entry| entry.deadline().is_some_and(|at| at < hidden_before))
        {
            room.check(entry.memory_usage())?;
        }
        Ok(self.get::<Hash>(key)?.map(|hash| hash.without_expired(hidden_before)).filter(|hash| !hash.is_empty()))
    }

    /// The hash, if it holds expired fields even after a look-up. Then that look-up counts as a read.
    pub fn hash_with_expired(&mut self, key: &[u8]) -> Option<&mut Hash> {
        let position = self.find(KeyHash::of(key), key)?;
        let deadline = self.table().at(position).object()?.field_deadline()?;
        if self.is_replay() || deadline >= self.now() {
            return None;
        }
        self.read(key, Some(position));
        self.hand_over(position);
        self.table_mut().at_mut(position).object_mut().and_then(Hash::of_mut)
    }

    /// As [`Database::hash`], for changing it.
    #[inline]
    pub fn hash_mut(&mut self, key: &[u8], wanted: Wanted) -> Result<Option<&mut Hash>> {
        self.find_fields(KeyHash::of(key), key, wanted).map(|position| self.hash_at(position)).transpose()
    }

    /// As [`Database::hash_mut`], and made empty if the key is absent. The caller must not leave it so.
    #[inline]
    pub fn hash_or_create(&mut self, key: &[u8], wanted: Wanted) -> Result<&mut Hash> {
        let hash = KeyHash::of(key);
        let position = self
            .find_fields(hash, key, wanted)
            .unwrap_or_else(|| self.insert(hash, Entry::with_object(key, Hash::default().into_object(), None)));
        self.hash_at(position)
    }

    #[inline]
    fn hash_at(&mut self, position: Position) -> Result<&mut Hash> {
        self.prepare_write(position);
        self.table_mut().at_mut(position).object_mut().and_then(Hash::of_mut).ok_or(Error::WRONG_TYPE)
    }

    /// Takes one more step if the key is a hash that may have expired fields, and returns how many entries that read.
    pub(super) fn expire_more_fields(&mut self, key: &[u8]) -> Option<usize> {
        let position = self.find(KeyHash::of(key), key)?;
        let now = self.fields_due(position)?;
        self.remove_fields(position, key, |hash| hash.expire_step(now));
        Some(Hash::EXPIRY_STEP)
    }

    /// Call after giving a field of this key's hash an expiry, so that active expiry finds it.
    pub fn record_field_expiry(&mut self, key: &[u8]) {
        if let Some(position) = self.table().find(KeyHash::of(key), key) {
            self.table_mut().record_deadline(position);
        }
    }

    /// The time, if the entry is a hash that may have expired fields.
    #[inline]
    fn fields_due(&self, position: Position) -> Option<UnixMs> {
        let deadline = self.table().at(position).object()?.field_deadline()?;
        let Clock::Live(now) = self.clock else { return None };
        (deadline < now && !self.keeps_expired_fields()).then_some(now)
    }

    /// Fields that expired before this are still stored, but no reader may see them.
    #[inline]
    fn hidden_before(&self) -> UnixMs {
        if self.keeps_expired_fields() { self.now() } else { UnixMs::MIN }
    }

    #[inline]
    pub(super) fn keeps_expired_fields(&self) -> bool {
        self.keeps_expired() && self.keyspace.journal.is_muted()
    }

    #[inline]
    fn find_fields(&mut self, hash: KeyHash, key: &[u8], wanted: Wanted) -> Option<Position> {
        let position = self.find(hash, key)?;
        let Some(now) = self.fields_due(position) else { return Some(position) };
        let names = match wanted {
            Wanted::Names(names) => names.iter().step_by(1),
            Wanted::Pairs(pairs) => pairs.iter().step_by(2),
        };
        self.remove_fields(position, key, |hash| hash.expire_named(names.copied(), now))
    }

    /// Logs and announces the expiry of the fields that `remove` names. Gives the position back if the key is left.
    #[cold]
    pub(super) fn remove_fields(
        &mut self,
        position: Position,
        key: &[u8],
        remove: impl FnOnce(&mut Hash) -> Vec<Vec<u8>>,
    ) -> Option<Position> {
        self.hand_over(position);
        let hash = self.table_mut().at_mut(position).object_mut().and_then(Hash::of_mut)?;
        let (names, is_empty, db) = (remove(hash), hash.is_empty(), self.index());
        for names in names.chunks(FIELDS_PER_COMMAND) {
            let args: Vec<&[u8]> = [b"HDEL", key].into_iter().chain(names.iter().map(Vec::as_slice)).collect();
            self.keyspace.journal.record(db, &args);
            self.keyspace.announce(|| Change::Key { db, key: key.to_vec(), event: EventClass::Hash.event("hexpired") });
        }
        if !is_empty {
            self.table_mut().record_deadline(position);
            return Some(position);
        }
        self.keyspace.announce(|| Change::Key { db, key: key.to_vec(), event: Event::DEL });
        self.table_mut().remove(position);
        None
    }
}
