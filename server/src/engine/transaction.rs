//! MULTI's queue, WATCH's keys, and running the two together.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use perdure_store::command::Flags;
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};
use perdure_store::keyspace::{Change, Keyspace};

use super::{Client, Engine, Slot};
use crate::commands::Registered;

/// A call that runs later.
pub struct Call {
    pub row: &'static Registered,
    pub args: Vec<Vec<u8>>,
}

impl Call {
    pub fn new(row: &'static Registered, args: Args) -> Self {
        Self { row, args: args.iter().map(|arg| arg.to_vec()).collect() }
    }

    pub fn args(&self) -> Vec<&[u8]> {
        self.args.iter().map(Vec::as_slice).collect()
    }
}

pub struct Transaction {
    flags: Flags,
    calls: Vec<Call>,
    bytes: usize,
    /// A command was refused, so EXEC will be.
    is_doomed: bool,
}

impl Default for Transaction {
    fn default() -> Self {
        Self { flags: Flags::empty(), calls: Vec::new(), bytes: 0, is_doomed: false }
    }
}

impl Transaction {
    pub(super) fn doom(&mut self) {
        self.is_doomed = true;
    }

    pub fn command_count(&self) -> usize {
        self.calls.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub(super) fn memory(&self) -> usize {
        self.bytes + self.calls.capacity() * size_of::<Call>()
    }

    pub(super) fn calls(&self) -> &[Call] {
        &self.calls
    }

    /// What EXEC is admitted as: it writes if any command does, and works while loading if all do.
    pub(super) fn flags(&self) -> Flags {
        // The flag is collected inverted, so that a union serves for it too.
        self.flags ^ Flags::LOADING
    }
}

/// About what a watched key takes beside its name.
const WATCH_BYTES: usize = 512;

type Key = (usize, Vec<u8>);

/// Those who watch one key.
#[derive(Default)]
struct Watchers {
    all: BTreeSet<Slot>,
    /// Those for whom it has not changed yet, and whether it existed when they began.
    untold: BTreeMap<Slot, bool>,
}

#[derive(Default)]
pub struct Watches {
    watchers: HashMap<Key, Watchers>,
    keys: HashMap<Slot, Vec<Key>>,
    touched: HashSet<Slot>,
}

impl Watches {
    pub fn key_count(&self) -> usize {
        self.watchers.len()
    }

    pub fn client_count(&self) -> usize {
        self.keys.len()
    }

    pub fn count_of(&self, slot: Slot) -> usize {
        self.keys.get(&slot).map_or(0, Vec::len)
    }

    pub fn is_touched(&self, slot: Slot) -> bool {
        self.touched.contains(&slot)
    }

    pub(super) fn note(&mut self, change: &Change, keyspace: &Keyspace) {
        match change {
            _ if self.watchers.is_empty() => {}
            Change::Flushed | Change::Noticed { .. } => {}
            Change::Key { db, key, .. } => {
                if let Some(watchers) = self.watchers.get_mut(&(*db, key.clone())) {
                    self.touched.extend(std::mem::take(&mut watchers.untold).into_keys());
                }
            }
            Change::Database { db } => {
                for ((_, key), watchers) in self.watchers.iter().filter(|((watched, _), _)| watched == db) {
                    let exists = keyspace.table(*db).get(key).is_some();
                    let told = watchers.untold.iter().filter(|(_, existed)| exists || **existed);
                    self.touched.extend(told.map(|(slot, _)| slot));
                }
            }
        }
    }
}

impl Engine {
    pub(super) fn queue(&mut self, client: &mut Client, row: &'static Registered, args: Args) {
        if let Some(transaction) = client.transaction.as_mut().filter(|transaction| !transaction.is_doomed) {
            transaction.flags |= self.flags_of(row, args).difference(Flags::PUBSUB) ^ Flags::LOADING;
            transaction.bytes +=
                args.iter().map(|arg| arg.len().next_multiple_of(16) + size_of::<Vec<u8>>()).sum::<usize>();
            transaction.calls.push(Call::new(row, args));
        }
        client.reply().simple("QUEUED");
    }

    pub(crate) fn watch(&mut self, client: &mut Client, key: &[u8]) {
        // A key that has expired goes now, so that its removal does not count as a change.
        let exists = self.database(client.db).peek(key).is_some();
        self.spread_changes(None);
        let watchers = self.watches.watchers.entry((client.db, key.to_vec())).or_default();
        if watchers.all.insert(client.slot) {
            watchers.untold.insert(client.slot, exists);
            client.watched_bytes += 2 * key.len() + WATCH_BYTES;
            self.watches.keys.entry(client.slot).or_default().push((client.db, key.to_vec()));
        }
        self.observe_as_needed();
    }

    pub(crate) fn unwatch(&mut self, client: &mut Client) {
        let slot = client.slot;
        client.watched_bytes = 0;
        let Some(keys) = self.watches.keys.remove(&slot) else { return };
        for key in keys {
            let watchers = self.watches.watchers.entry(key.clone()).or_default();
            watchers.all.remove(&slot);
            watchers.untold.remove(&slot);
            if watchers.all.is_empty() {
                self.watches.watchers.remove(&key);
            }
        }
        self.watches.touched.remove(&slot);
        self.observe_as_needed();
    }

    pub(crate) fn discard_transaction(&mut self, client: &mut Client) {
        client.transaction = None;
        self.unwatch(client);
    }

    pub(crate) fn execute_transaction(&mut self, client: &mut Client, transaction: Transaction) -> Result {
        for (db, key) in self.watches.keys.get(&client.slot).cloned().unwrap_or_default() {
            self.database(db).peek(&key);
        }
        self.spread_changes(None);
        let is_touched = self.watches.is_touched(client.slot);
        self.unwatch(client);
        if transaction.is_doomed {
            return Err(Error::fixed("EXECABORT Transaction discarded because of previous errors."));
        }
        if is_touched {
            client.reply().null_array();
            return Ok(());
        }
        client.reply().array(transaction.calls.len());
        self.nest(|engine| {
            for call in &transaction.calls {
                let args = call.args();
                match engine.check_in(perdure_acl::Context::Multi, client, call.row, &args) {
                    // An error is that command's reply.
                    Ok(()) => _ = engine.call_nested(client, call.row, &args),
                    Err(denial) => client.reply().error(denial.exec_error().text()),
                }
            }
        });
        self.keyspace.journal_mut().end_unit();
        if transaction.flags().contains(Flags::ADMIN) {
            self.apply_settings_between_units();
        }
        Ok(())
    }
}
