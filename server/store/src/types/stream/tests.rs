//! Streams against plain maps, and through RDB and snapshots.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;
use crate::keyspace::Saved;
use crate::types::Frozen;
use crate::{load, save};

type Entries = BTreeMap<StreamId, Vec<Vec<u8>>>;

#[derive(Clone, Debug)]
enum Step {
    Append { gap: u64, texts: Vec<[String; 2]> },
    Delete(StreamId),
    Trim(Threshold),
    TrimNodes(Threshold, u64),
    LowerLastId,
    Assign(StreamId, u8),
    Acknowledge(StreamId),
    RemoveConsumer(u8),
}

/// The sequence numbers fall as well as rise within a node.
fn id(number: u64) -> StreamId {
    StreamId { ms: number / 3, seq: number % 3 * (u64::MAX / 2) }
}

fn step() -> impl Strategy<Value = Step> {
    let any_id = || (1..90u64).prop_map(id);
    let threshold = || prop_oneof![(0..30u64).prop_map(Threshold::MaxLen), any_id().prop_map(Threshold::MinId)];
    let texts = prop::collection::vec(("[a1]", "-?[0-9x]{0,9}").prop_map(<[String; 2]>::from), 1..3);
    prop_oneof![
        12 => (1..3u64, texts).prop_map(|(gap, texts)| Step::Append { gap, texts }),
        8 => any_id().prop_map(Step::Delete),
        1 => threshold().prop_map(Step::Trim),
        1 => (threshold(), 1..20u64).prop_map(|(threshold, limit)| Step::TrimNodes(threshold, limit)),
        1 => Just(Step::LowerLastId),
        8 => (any_id(), 0..3u8).prop_map(|(id, consumer)| Step::Assign(id, consumer)),
        4 => any_id().prop_map(Step::Acknowledge),
        1 => (0..3u8).prop_map(Step::RemoveConsumer),
    ]
}

#[derive(Default)]
struct Model {
    entries: Entries,
    owners: BTreeMap<StreamId, u8>,
}

impl Model {
    fn excess(&self, threshold: Threshold) -> u64 {
        match threshold {
            Threshold::MaxLen(len) => (self.entries.len() as u64).saturating_sub(len),
            Threshold::MinId(id) => self.entries.range(..id).count() as u64,
        }
    }

    fn apply(&mut self, stream: &mut Stream, step: Step) {
        let Stream { log, groups } = stream;
        let group = groups.entry(b"g".to_vec()).or_default();
        let mut trimmed = 0;
        match step {
            Step::Append { gap, texts } => {
                let last = log.state().last_id;
                let id = id(last.ms * 3 + last.seq / (u64::MAX / 2) + gap);
                let pairs: Vec<_> = texts.iter().map(|pair| pair.each_ref().map(String::as_bytes)).collect();
                log.append(id, &pairs, &Limits { stream_node_entries: 5, stream_node_bytes: 150, ..Limits::default() });
                self.entries.insert(id, pairs.as_flattened().iter().map(|text| text.to_vec()).collect());
            }
            Step::Delete(id) => assert_eq!(log.delete(id), self.entries.remove(&id).is_some()),
            Step::Trim(threshold) => {
                trimmed = log.trim(threshold, Precision::Exact);
                assert_eq!(trimmed, self.excess(threshold));
            }
            Step::TrimNodes(threshold, limit) => {
                trimmed = log.trim(threshold, Precision::WholeNodes { limit });
                let most = self.excess(threshold).min(limit);
                assert!((most.saturating_sub(5)..=most).contains(&trimmed), "{trimmed} of {most}");
            }
            Step::LowerLastId => log.set_last_id(self.entries.keys().next_back().copied().unwrap_or(MIN_ID)),
            Step::Assign(id, name) => {
                let (consumer, _) = group.meet(&[name], 0);
                group.assign(Pending { id, consumer, delivery_time: 7, delivery_count: 1 });
                self.owners.insert(id, name);
            }
            Step::Acknowledge(id) => assert_eq!(group.acknowledge(id), self.owners.remove(&id).is_some()),
            Step::RemoveConsumer(name) => {
                let held = self.owners.extract_if(.., |_, owner| *owner == name).count();
                assert_eq!(group.remove_consumer(&[name]).unwrap_or(0), held);
            }
        }
        (0..trimmed).for_each(|_| _ = self.entries.pop_first());
    }

    fn assert_matches(&self, stream: &Stream, ids: RangeInclusive<StreamId>) {
        let texts =
            |entry: StreamEntry| (entry.id, entry.fields().flat_map(|(a, b)| [a.to_vec(), b.to_vec()]).collect());
        let wanted = || self.entries.clone().into_iter().filter(|(id, _)| ids.contains(id));
        let log = stream.log();
        assert!(log.range(ids.clone()).map(texts).eq(wanted()));
        assert!(log.range_rev(ids.clone()).map(texts).eq(wanted().rev()));
        assert_eq!(log.len(), self.entries.len() as u64);
        assert_eq!(log.state().first_id, self.entries.keys().next().copied().unwrap_or(MIN_ID));
        assert_eq!(log.last().map(|entry| entry.id), self.entries.keys().next_back().copied());
        let (group, from) = (&stream.groups()[&b"g"[..]], *ids.start());
        let owners = || self.owners.range(from..).map(|(&id, &name)| (id, name));
        let owner = |pending: &Pending| (pending.id, pending.consumer[0]);
        assert!(group.pending().iter_from(from).map(owner).eq(owners()));
        assert!(group.pending_of(&[1], from).map(owner).eq(owners().filter(|&(_, name)| name == 1)));
        assert_eq!(group.pending().len(), self.owners.len());
    }
}

/// The stream that the RDB reader, with all its checks, makes of a snapshot.
fn reload(frozen: FrozenStream) -> Stream {
    let payload = save::dump_saved(Saved::Object(Frozen::Stream(Box::new(frozen))), false);
    let entry = load::restore(b"", &payload, None, &Limits::default(), crate::room::Room::ANY).expect("a sound stream");
    entry.collection().cloned().expect("a stream")
}

proptest! {
    #[test]
    fn a_stream_behaves_as_a_map(steps in prop::collection::vec((step(), 0..90u64, 0..90u64), 1..120)) {
        let (mut stream, mut model) = (Stream::default(), Model::default());
        for (step, start, end) in steps {
            model.apply(&mut stream, step);
            model.assert_matches(&stream, id(start)..=id(end));
        }
        model.assert_matches(&reload(stream.freeze()), MIN_ID..=MAX_ID);
    }

    #[test]
    fn a_frozen_stream_ignores_later_writes(
        before in prop::collection::vec(step(), 1..80),
        after in prop::collection::vec(step(), 1..80),
    ) {
        let (mut stream, mut model) = (Stream::default(), Model::default());
        before.into_iter().for_each(|step| model.apply(&mut stream, step));
        let (frozen, at_cut) = (stream.freeze(), Model { entries: model.entries.clone(), owners: model.owners.clone() });
        after.into_iter().for_each(|step| model.apply(&mut stream, step));
        at_cut.assert_matches(&reload(frozen), MIN_ID..=MAX_ID);
        model.assert_matches(&stream, MIN_ID..=MAX_ID);
    }
}
