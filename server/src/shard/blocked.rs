//! The keys that blocking commands wait for, and whose turn it is when one changes.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use perdure_replication::ConnId;
use perdure_store::keyspace::{Change, Keyspace};

/// With its database.
pub type Key = (usize, Vec<u8>);

/// Those who wait for one key.
#[derive(Default)]
struct Queue {
    by_turn: BTreeMap<u64, ConnId>,
    group_readers: usize,
}

struct Blocked {
    /// Its number in the order of arrival.
    turn: u64,
    keys: BTreeSet<Key>,
    reads_group: bool,
}

#[derive(Default)]
pub struct BlockedKeys {
    by_key: HashMap<Key, Queue>,
    by_conn: HashMap<ConnId, Blocked>,
    last_turn: u64,
    ready: VecDeque<Key>,
}

impl BlockedKeys {
    pub fn key_count(&self) -> usize {
        self.by_key.len()
    }

    /// The keys that a group reader waits for, who is also woken when the key goes.
    pub fn group_key_count(&self) -> usize {
        self.by_key.values().filter(|queue| queue.group_readers > 0).count()
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Who has waited longest for the key, after this turn. Nobody once the key is used up.
    pub fn next_in_line(&self, key: &Key, after: u64, keyspace: &Keyspace) -> Option<(u64, ConnId)> {
        let queue = self.by_key.get(key)?;
        let is_worth_trying = queue.group_readers > 0 || keyspace.table(key.0).get(&key.1).is_some();
        queue.by_turn.range(after + 1..).next().filter(|_| is_worth_trying).map(|(&turn, &conn)| (turn, conn))
    }

    pub(super) fn next_ready(&mut self) -> Option<Key> {
        self.ready.pop_front()
    }

    pub(super) fn add(&mut self, conn: ConnId, db: usize, keys: Vec<Vec<u8>>, reads_group: bool) {
        self.last_turn += 1;
        let keys: BTreeSet<_> = keys.into_iter().map(|key| (db, key)).collect();
        for key in &keys {
            let queue = self.by_key.entry(key.clone()).or_default();
            queue.by_turn.insert(self.last_turn, conn);
            queue.group_readers += usize::from(reads_group);
        }
        self.by_conn.insert(conn, Blocked { turn: self.last_turn, keys, reads_group });
    }

    pub(super) fn remove(&mut self, conn: ConnId) {
        let Some(Blocked { turn, keys, reads_group }) = self.by_conn.remove(&conn) else { return };
        for key in keys {
            let Some(queue) = self.by_key.get_mut(&key) else { continue };
            queue.by_turn.remove(&turn);
            queue.group_readers -= usize::from(reads_group);
            if queue.by_turn.is_empty() {
                self.by_key.remove(&key);
            }
        }
    }

    pub(super) fn record(&mut self, change: &Change) {
        match change {
            _ if self.by_key.is_empty() => {}
            Change::Key { db, key, event } if event.wakes() => {
                let key = (*db, key.clone());
                if self.by_key.contains_key(&key) && self.ready.back() != Some(&key) {
                    self.ready.push_back(key);
                }
            }
            Change::Database { db } => {
                let keys: BTreeSet<_> = self.by_key.keys().filter(|(waited, _)| waited == db).collect();
                self.ready.extend(keys.into_iter().cloned());
            }
            Change::Key { .. } | Change::Flushed | Change::Noticed { .. } => {}
        }
    }
}
