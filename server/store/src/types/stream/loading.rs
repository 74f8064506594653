//! Building a stream from the parts that a file gives, with nothing held twice.

use std::sync::Arc;

use perdure_formats::rdb::{self, StreamPart};

use super::pending::{Pending, PendingList};
use super::{Group, MAX_COUNT, MIN_ID, Stream, StreamId};
use crate::shared::Shared;

const MALFORMED: &str = "a pending stream entry is malformed";

/// What the RDB reader lets pass and a stream must not have, as far as that shows without keeping the parts.
#[derive(Default)]
pub(crate) struct Checks {
    last_entry: Option<StreamId>,
    last_pending: Option<StreamId>,
    /// Then only building the stream shows whether one comes twice.
    pub(crate) has_unordered_pending: bool,
}

impl Checks {
    pub(crate) fn add(&mut self, part: &StreamPart) -> Result<(), &'static str> {
        match part {
            StreamPart::Node(node) => {
                if self.last_entry.is_none() && node.entries().next().is_some_and(|entry| entry.id == MIN_ID) {
                    return Err("a stream has an entry with the id 0-0");
                }
                self.last_entry = super::node::last_live_id(node).or(self.last_entry);
            }
            StreamPart::State(state) if self.last_entry > Some(state.last_id) => {
                return Err("a stream has an entry above its last id");
            }
            StreamPart::Group(_) => self.last_pending = None,
            StreamPart::Pending(entry) if entry.id == MIN_ID => return Err(MALFORMED),
            StreamPart::Pending(entry) => {
                self.has_unordered_pending |= self.last_pending.replace(entry.id) > Some(entry.id);
            }
            StreamPart::State(_) | StreamPart::Consumer(_) | StreamPart::Owned(_) => {}
        }
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct Loading {
    checks: Checks,
    stream: Stream,
    group: Option<LoadingGroup>,
}

struct LoadingGroup {
    name: Vec<u8>,
    group: Group,
    /// The pending entries, until the first consumer comes.
    unowned: PendingList,
    /// Stands for the consumer of a pending entry until that claims it.
    nobody: Arc<[u8]>,
    consumer: Option<Arc<[u8]>>,
}

impl Loading {
    pub(crate) fn add(&mut self, part: StreamPart) -> Result<(), &'static str> {
        self.checks.add(&part)?;
        let log = &mut self.stream.log;
        match part {
            StreamPart::Node(node) => log.nodes.push_back(Shared::new(node)),
            StreamPart::State(state) => {
                log.state = state;
                log.set_last_id(state.last_id);
                log.refresh_first_id();
                log.state.entries_added = state.entries_added.clamp(log.len(), MAX_COUNT);
                log.nodes.shrink_to_fit();
            }
            StreamPart::Group(saved) => {
                self.end_group()?;
                self.group = Some(LoadingGroup::new(saved));
            }
            StreamPart::Pending(entry) => self.group()?.add_pending(entry)?,
            StreamPart::Consumer(consumer) => self.group()?.add_consumer(&consumer),
            StreamPart::Owned(id) => self.group()?.claim(id).ok_or(MALFORMED)?,
        }
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<Stream, &'static str> {
        self.end_group().map(|()| self.stream)
    }

    fn group(&mut self) -> Result<&mut LoadingGroup, &'static str> {
        self.group.as_mut().ok_or(MALFORMED)
    }

    fn end_group(&mut self) -> Result<(), &'static str> {
        let Some(LoadingGroup { name, group, nobody, .. }) = &mut self.group else { return Ok(()) };
        self.stream.groups.insert(std::mem::take(name), std::mem::take(group));
        if Arc::strong_count(nobody) == 1 { Ok(()) } else { Err(MALFORMED) }
    }
}

impl LoadingGroup {
    fn new(saved: rdb::Group) -> Self {
        let mut group = Group::default();
        group.last_delivered_id = saved.last_delivered_id;
        group.entries_read = saved.entries_read.map(|count| count.min(MAX_COUNT));
        Self { name: saved.name, group, unowned: PendingList::default(), nobody: Arc::new([]), consumer: None }
    }

    fn add_pending(&mut self, entry: rdb::PendingEntry) -> Result<(), &'static str> {
        let rdb::PendingEntry { id, delivery_time_ms, delivery_count } = entry;
        let (consumer, delivery_time) = (Arc::clone(&self.nobody), delivery_time_ms.max(0));
        self.unowned.insert(Pending { id, consumer, delivery_time, delivery_count }).map_or(Ok(()), |_| Err(MALFORMED))
    }

    fn add_consumer(&mut self, consumer: &rdb::Consumer) {
        if self.consumer.is_none() {
            self.group.load_pending(std::mem::take(&mut self.unowned));
        }
        self.consumer = Some(self.group.meet(&consumer.name, consumer.seen_time_ms).0);
        if consumer.active_time_ms != -1 {
            self.group.record_activity(&consumer.name, consumer.active_time_ms);
        }
    }

    fn claim(&mut self, id: StreamId) -> Option<()> {
        let pending = self.group.pending().get(id).filter(|pending| Arc::ptr_eq(&pending.consumer, &self.nobody))?;
        self.group.assign(Pending { consumer: self.consumer.clone()?, ..*pending });
        Some(())
    }
}
