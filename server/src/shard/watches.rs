//! WATCH: whose keys have changed since they began to watch them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use perdure_replication::ConnId;
use perdure_store::keyspace::{Change, Keyspace};

use super::Key;

/// Those who watch one key.
#[derive(Default)]
struct Watchers {
    all: BTreeSet<ConnId>,
    /// Those for whom it has not changed yet, and whether it existed when they began.
    untold: BTreeMap<ConnId, bool>,
}

#[derive(Default)]
pub struct Watches {
    watchers: HashMap<Key, Watchers>,
    keys: HashMap<ConnId, Vec<Key>>,
    touched: HashSet<ConnId>,
}

impl Watches {
    pub fn key_count(&self) -> usize {
        self.watchers.len()
    }

    pub fn client_count(&self) -> usize {
        self.keys.len()
    }

    pub fn keys_of(&self, conn: ConnId) -> &[Key] {
        self.keys.get(&conn).map_or(&[], Vec::as_slice)
    }

    pub fn is_touched(&self, conn: ConnId) -> bool {
        self.touched.contains(&conn)
    }

    pub(super) fn add(&mut self, conn: ConnId, key: Key, exists: bool) -> bool {
        let watchers = self.watchers.entry(key.clone()).or_default();
        let is_new = watchers.all.insert(conn);
        if is_new {
            watchers.untold.insert(conn, exists);
            self.keys.entry(conn).or_default().push(key);
        }
        is_new
    }

    pub(super) fn remove(&mut self, conn: ConnId) {
        for key in self.keys.remove(&conn).unwrap_or_default() {
            let Some(watchers) = self.watchers.get_mut(&key) else { continue };
            watchers.all.remove(&conn);
            watchers.untold.remove(&conn);
            if watchers.all.is_empty() {
                self.watchers.remove(&key);
            }
        }
        self.touched.remove(&conn);
    }

    pub(super) fn record(&mut self, change: &Change, keyspace: &Keyspace) {
        match change {
            _ if self.watchers.is_empty() => {}
            Change::Key { db, key, event } if event.modifies() => {
                if let Some(watchers) = self.watchers.get_mut(&(*db, key.clone())) {
                    self.touched.extend(std::mem::take(&mut watchers.untold).into_keys());
                }
            }
            Change::Database { db } => {
                for ((_, key), watchers) in self.watchers.iter().filter(|((watched, _), _)| watched == db) {
                    let exists = keyspace.table(*db).get(key).is_some();
                    let told = watchers.untold.iter().filter(|(_, existed)| exists || **existed);
                    self.touched.extend(told.map(|(conn, _)| conn));
                }
            }
            Change::Key { .. } | Change::Flushed | Change::Noticed { .. } => {}
        }
    }
}
