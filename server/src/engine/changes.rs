//! Passing news of changed keys on: to watchers, blocked clients, client-side caches and subscribers.

use perdure_store::keyspace::{Change, Interest};

use super::{Engine, Slot, Topic};

impl Engine {
    /// `author` is the client whose command made the changes.
    pub(super) fn spread_changes(&mut self, author: Option<Slot>) {
        for change in self.keyspace.take_changes() {
            self.waiters.note(&change);
            match &change {
                // It was noticed already, and is a change only so that it breaks WATCH.
                Change::Key { event: "new", .. } | Change::Database { .. } | Change::Flushed => {}
                Change::Key { db, key, event } | Change::Noticed { db, key, event } => self.notify(*db, key, event),
            }
            match &change {
                // These change a stream's groups or its last id, which in Valkey neither breaks WATCH nor invalidates.
                Change::Key { event, .. } if event.starts_with("xgroup-") || *event == "xsetid" => {}
                Change::Key { key, event, .. } => {
                    self.watches.note(&change, &self.keyspace);
                    self.invalidate(key, author.filter(|_| !matches!(*event, "expired" | "evicted")));
                }
                Change::Database { .. } => self.watches.note(&change, &self.keyspace),
                Change::Flushed => self.invalidate_all(),
                Change::Noticed { .. } => {}
            }
        }
    }

    fn notify(&mut self, db: usize, key: &[u8], event: &str) {
        let wanted = self.config.notifications;
        if !wanted.include(event) {
            return;
        }
        if wanted.has(b'K') {
            self.publish(Topic::Channel, &[format!("__keyspace@{db}__:").as_bytes(), key].concat(), event.as_bytes());
        }
        if wanted.has(b'E') {
            self.publish(Topic::Channel, format!("__keyevent@{db}__:{event}").as_bytes(), key);
        }
    }

    /// Call when somebody starts or stops caring about changes. While nobody does, they cost nothing.
    pub(super) fn observe_as_needed(&mut self) {
        let wanted = self.config.notifications;
        let is_notifying = wanted.are_on() && !self.subscribers.is_empty();
        self.keyspace.observe(Interest {
            changes: is_notifying
                || self.watches.key_count() + self.waiters.key_count() + self.caches.client_count() > 0,
            new_keys: is_notifying && wanted.has(b'n'),
            misses: is_notifying && wanted.has(b'm'),
        });
    }
}
