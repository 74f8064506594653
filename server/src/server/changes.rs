//! Passing news of changed keys on to subscribers and client-side caches.

use perdure_store::keyspace::{Change, Event, EventClass, Interest};

use super::Server;
use crate::clients::{ConnId, Topic};

impl Server {
    /// `author` is the client whose command made the changes.
    #[inline]
    pub(super) fn spread_changes(&mut self, author: Option<ConnId>) {
        if self.keyspace().has_changes() {
            for change in self.shard.take_changes() {
                self.spread(change, author);
            }
        }
    }

    fn spread(&mut self, change: Change, author: Option<ConnId>) {
        match change {
            Change::Key { db, key, event } => {
                // A new key was noticed already, and is a change only so that it breaks WATCH.
                if event.class() != EventClass::New {
                    self.notify(db, &key, event);
                }
                if event.modifies() {
                    let author = author.filter(|_| !matches!(event.class(), EventClass::Expired | EventClass::Evicted));
                    let (tracking, mut outbox) = self.clients.tracking_with_outbox(self.moment());
                    tracking.invalidate(&key, author, &mut outbox);
                }
            }
            Change::Noticed { db, key, event } => self.notify(db, &key, event),
            Change::Flushed => self.invalidate_all(),
            Change::Database { .. } => {}
        }
    }

    fn notify(&mut self, db: usize, key: &[u8], event: Event) {
        let (wanted, name) = (self.config.notifications, event.name());
        if wanted.include(event.class()) && wanted.are_by_key() {
            self.publish(Topic::Channel, &[format!("__keyspace@{db}__:").as_bytes(), key].concat(), name.as_bytes());
        }
        if wanted.include(event.class()) && wanted.are_by_event() {
            self.publish(Topic::Channel, format!("__keyevent@{db}__:{name}").as_bytes(), key);
        }
    }

    /// Returns how many messages that made.
    pub(crate) fn publish(&mut self, topic: Topic, channel: &[u8], message: &[u8]) -> usize {
        self.clients.publish(topic, channel, message, self.moment())
    }

    pub(super) fn invalidate_all(&mut self) {
        let (tracking, mut outbox) = self.clients.tracking_with_outbox(self.moment());
        self.shard.persistence().discard(tracking.invalidate_all(&mut outbox));
    }

    /// Call when a client may have started or stopped caring about changes.
    pub(super) fn observe(&mut self) {
        let wanted = self.config.notifications;
        let is_notifying = (wanted.are_by_key() || wanted.are_by_event()) && !self.clients.subscribers().is_empty();
        self.shard.observe(Interest {
            changes: is_notifying || self.clients.tracking().client_count() > 0,
            new_keys: is_notifying && wanted.include(EventClass::New),
            misses: is_notifying && wanted.include(EventClass::Miss),
        });
    }
}
