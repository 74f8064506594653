//! Subscriptions, and messages that reach a client without its asking.

use std::collections::{BTreeSet, HashMap};

use perdure_formats::resp::{Protocol, write_bulk};
use perdure_store::{glob, room};

use super::prefixes::Prefixes;
use super::{Client, Engine, Life, Slot};

/// What can be subscribed to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    Shard,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::Shard];

    /// What the names of its commands and messages start with.
    fn prefix(self) -> &'static [u8] {
        [&b""[..], b"p", b"s"][self as usize]
    }
}

/// The names that one client is subscribed to.
#[derive(Default)]
pub struct Subscribed {
    names: [BTreeSet<Vec<u8>>; 3],
    bytes: usize,
}

/// About the memory of a subscription, which both the client and the index keep.
fn bytes_of(name: &[u8]) -> usize {
    2 * name.len() + 256
}

impl Subscribed {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn names(&self, topic: Topic) -> &BTreeSet<Vec<u8>> {
        &self.names[topic as usize]
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    /// The number in a confirmation. Shard channels are counted apart.
    fn count(&self, topic: Topic) -> usize {
        match topic {
            Topic::Shard => self.names(topic).len(),
            _ => self.names(Topic::Channel).len() + self.names(Topic::Pattern).len(),
        }
    }
}

/// A message that is no reply.
#[derive(Clone)]
pub struct Push {
    pub len: usize,
    /// That many encoded elements.
    pub body: Vec<u8>,
    /// A client that does not pass this gets nothing.
    pub suits: fn(&Client) -> bool,
}

impl Push {
    pub fn of(parts: &[&[u8]]) -> Self {
        let mut body = Vec::new();
        parts.iter().for_each(|part| write_bulk(&mut body, part));
        Self { len: parts.len(), body, suits: |_| true }
    }
}

#[derive(Default)]
pub struct Subscribers {
    by_name: [HashMap<Vec<u8>, BTreeSet<Slot>>; 3],
    /// The patterns, by what a channel must start with to match.
    patterns: Prefixes<Vec<u8>>,
    /// Messages for a client whose command is running. They follow its reply. None: there was no room for it.
    deferred: Vec<(Slot, Option<Push>)>,
}

impl Subscribers {
    pub fn names(&self, topic: Topic) -> impl ExactSizeIterator<Item = &[u8]> {
        self.by_name[topic as usize].keys().map(Vec::as_slice)
    }

    pub fn count(&self, topic: Topic, name: &[u8]) -> usize {
        self.by_name[topic as usize].get(name).map_or(0, BTreeSet::len)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_name.iter().all(HashMap::is_empty)
    }
}

impl Client {
    /// Whether it can take only messages, as RESP2 has no way to tell them from replies.
    #[inline]
    pub fn is_only_listening(&self) -> bool {
        self.replies_pending().protocol() == Protocol::Resp2 && !self.subscribed.is_empty()
    }

    fn confirm(&mut self, topic: Topic, verb: &[u8], name: Option<&[u8]>) {
        let (count, reply) = (self.subscribed.count(topic), self.reply());
        reply.push(3);
        reply.bulk(&[topic.prefix(), verb].concat());
        reply.bulk_or_null(name);
        reply.count(count);
    }
}

impl Engine {
    pub(crate) fn subscribe(&mut self, client: &mut Client, topic: Topic, name: &[u8]) {
        if client.subscribed.names[topic as usize].insert(name.to_vec()) {
            client.subscribed.bytes += bytes_of(name);
        }
        self.subscribers.by_name[topic as usize].entry(name.to_vec()).or_default().insert(client.slot);
        if topic == Topic::Pattern {
            self.subscribers.patterns.add(glob::literal_prefix(name), name.to_vec());
        }
        client.confirm(topic, b"subscribe", Some(name));
        self.observe_as_needed();
    }

    /// With no names, from all.
    pub(crate) fn unsubscribe(&mut self, client: &mut Client, topic: Topic, names: &[&[u8]]) {
        let all = || client.subscribed.names(topic).iter().cloned().collect();
        let names: Vec<Vec<u8>> =
            if names.is_empty() { all() } else { names.iter().map(|name| name.to_vec()).collect() };
        if names.is_empty() {
            client.confirm(topic, b"unsubscribe", None);
        }
        for name in names {
            self.drop_subscription(client, topic, &name);
            client.confirm(topic, b"unsubscribe", Some(&name));
        }
    }

    pub(super) fn drop_subscriptions(&mut self, client: &mut Client) {
        for topic in Topic::ALL {
            while let Some(name) = client.subscribed.names(topic).first().cloned() {
                self.drop_subscription(client, topic, &name);
            }
        }
    }

    fn drop_subscription(&mut self, client: &mut Client, topic: Topic, name: &[u8]) {
        if client.subscribed.names[topic as usize].remove(name) {
            client.subscribed.bytes -= bytes_of(name);
        }
        let by_name = &mut self.subscribers.by_name[topic as usize];
        if by_name.get_mut(name).is_some_and(|slots| slots.remove(&client.slot) && slots.is_empty()) {
            by_name.remove(name);
            if topic == Topic::Pattern {
                self.subscribers.patterns.remove(glob::literal_prefix(name), &name.to_vec());
            }
            self.observe_as_needed();
        }
    }

    /// Sends to a channel or a shard channel, and returns how many messages that made.
    pub(crate) fn publish(&mut self, topic: Topic, channel: &[u8], message: &[u8]) -> usize {
        let direct = self.subscribers.by_name[topic as usize].get(channel).map(|slots| (slots.clone(), None));
        let mut deliveries = Vec::from_iter(direct);
        if topic == Topic::Channel {
            let patterns = self.subscribers.patterns.of(channel).flat_map(|(_, patterns)| patterns);
            let matching = patterns.filter(|pattern| glob::matches(pattern, channel));
            let matching =
                matching.filter_map(|it| self.subscribers.by_name[Topic::Pattern as usize].get_key_value(it));
            deliveries.extend(matching.map(|(pattern, slots)| (slots.clone(), Some(pattern.clone()))));
        }
        // One copy of the message at a time, however many patterns match.
        for (slots, pattern) in &deliveries {
            let push = match pattern {
                None => Push::of(&[&[topic.prefix(), b"message"].concat(), channel, message]),
                Some(pattern) => Push::of(&[b"pmessage", pattern, channel, message]),
            };
            slots.iter().for_each(|&slot| self.push(slot, &push));
        }
        deliveries.iter().map(|(slots, _)| slots.len()).sum()
    }

    pub(super) fn push(&mut self, slot: Slot, push: &Push) {
        if self.clients.get(slot).is_none() {
            let kept = (push.body.len() < 1024 || room::has(2 * push.body.len())).then(|| push.clone());
            return self.subscribers.deferred.push((slot, kept));
        }
        self.with_client(slot, |engine, client| engine.write_push(client, push));
    }

    fn write_push(&mut self, client: &mut Client, push: &Push) {
        if client.life < Life::Closing && (push.suits)(client) {
            client.reply().push(push.len);
            client.reply().raw(&push.body);
            self.limit_output(client);
        }
    }

    /// Call between the client's replies.
    #[inline]
    pub(super) fn deliver_deferred(&mut self, client: &mut Client) {
        if !self.subscribers.deferred.is_empty() {
            let own: Vec<_> = self.subscribers.deferred.extract_if(.., |(slot, _)| *slot == client.slot).collect();
            for (_, push) in own {
                match push {
                    Some(push) => self.write_push(client, &push),
                    None if client.life == Life::Killed => {}
                    None => self.evict_client(client, "its messages do not fit the memory limit"),
                }
            }
        }
    }
}
