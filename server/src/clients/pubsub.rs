//! Who is subscribed to which channels and patterns.

use std::collections::{BTreeSet, HashMap};

use perdure_store::glob;

use super::outbox::{Outbox, Push};
use super::prefixes::Prefixes;
use super::{Client, ConnId};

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

fn confirm(client: &mut Client, topic: Topic, verb: &[u8], name: Option<&[u8]>) {
    let (count, reply) = (client.subscribed.count(topic), client.reply());
    reply.push(3);
    reply.bulk(&[topic.prefix(), verb].concat());
    reply.bulk_or_null(name);
    reply.count(count);
}

#[derive(Default)]
pub struct Subscribers {
    by_name: [HashMap<Vec<u8>, BTreeSet<ConnId>>; 3],
    /// The patterns, by what a channel must start with to match.
    patterns: Prefixes<Vec<u8>>,
}

impl Subscribers {
    pub fn names(&self, topic: Topic) -> impl ExactSizeIterator<Item = &[u8]> {
        self.by_name[topic as usize].keys().map(Vec::as_slice)
    }

    pub fn count(&self, topic: Topic, name: &[u8]) -> usize {
        self.by_name[topic as usize].get(name).map_or(0, BTreeSet::len)
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.iter().all(HashMap::is_empty)
    }

    pub fn subscribe(&mut self, client: &mut Client, topic: Topic, name: &[u8]) {
        if client.subscribed.names[topic as usize].insert(name.to_vec()) {
            client.subscribed.bytes += bytes_of(name);
        }
        self.by_name[topic as usize].entry(name.to_vec()).or_default().insert(client.conn());
        if topic == Topic::Pattern {
            self.patterns.add(glob::literal_prefix(name), name.to_vec());
        }
        confirm(client, topic, b"subscribe", Some(name));
    }

    /// With no names, from all.
    pub fn unsubscribe(&mut self, client: &mut Client, topic: Topic, names: &[&[u8]]) {
        let all = || client.subscribed.names(topic).iter().cloned().collect();
        let names: Vec<Vec<u8>> =
            if names.is_empty() { all() } else { names.iter().map(|name| name.to_vec()).collect() };
        if names.is_empty() {
            confirm(client, topic, b"unsubscribe", None);
        }
        for name in names {
            self.drop_one(client, topic, &name);
            confirm(client, topic, b"unsubscribe", Some(&name));
        }
    }

    pub(super) fn drop_all(&mut self, client: &mut Client) {
        for topic in Topic::ALL {
            while let Some(name) = client.subscribed.names(topic).first().cloned() {
                self.drop_one(client, topic, &name);
            }
        }
    }

    fn drop_one(&mut self, client: &mut Client, topic: Topic, name: &[u8]) {
        if client.subscribed.names[topic as usize].remove(name) {
            client.subscribed.bytes -= bytes_of(name);
        }
        let by_name = &mut self.by_name[topic as usize];
        if by_name.get_mut(name).is_some_and(|conns| conns.remove(&client.conn()) && conns.is_empty()) {
            by_name.remove(name);
            if topic == Topic::Pattern {
                self.patterns.remove(glob::literal_prefix(name), &name.to_vec());
            }
        }
    }

    pub(super) fn publish(&self, topic: Topic, channel: &[u8], message: &[u8], outbox: &mut Outbox) -> usize {
        let mut count = 0;
        // One copy of the message at a time, however many patterns match.
        let mut send = |topic: Topic, name: &[u8], parts: &[&[u8]]| {
            let Some(conns) = self.by_name[topic as usize].get(name) else { return };
            let push = Push::of(parts);
            for &conn in conns {
                outbox.push(conn, &push);
            }
            count += conns.len();
        };
        send(topic, channel, &[&[topic.prefix(), b"message"].concat(), channel, message]);
        if topic == Topic::Channel {
            let patterns = self.patterns.of(channel).flat_map(|(_, patterns)| patterns);
            for pattern in patterns.filter(|pattern| glob::matches(pattern, channel)) {
                send(Topic::Pattern, pattern, &[b"pmessage", pattern, channel, message]);
            }
        }
        count
    }
}
