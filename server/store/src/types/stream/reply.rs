//! A stream's entries in replies, which share its nodes.

use std::ops::RangeInclusive;

use either::Either::{Left, Right};
use perdure_formats::rdb::StreamNode;
use perdure_formats::resp::ReplyBuffer;

use super::{Log, StreamEntry, StreamId};
use crate::reply::write_chunks;
use crate::types::list::End;

impl Log {
    /// Writes up to `most` of the entries with these ids, starting from one end, and returns how many.
    pub fn write(
        &self,
        ids: RangeInclusive<StreamId>,
        most: usize,
        from: End,
        reply: &mut ReplyBuffer,
        write: fn(&mut ReplyBuffer, &StreamEntry),
    ) -> usize {
        let entries = if from == End::Head { Left(self.range(ids)) } else { Right(self.range_rev(ids)) };
        let (mut entries, mut count) = (entries.take(most), 0);
        while let Some(entry) = entries.next() {
            count += 1;
            if reply.is_long() {
                let (count, last) = entries.fold((count, entry.id), |(count, _), next| (count + 1, next.id));
                self.write_by_nodes(entry.id.min(last)..=entry.id.max(last), from, reply, write);
                return count;
            }
            write(reply, &entry);
        }
        count
    }

    fn write_by_nodes(
        &self,
        ids: RangeInclusive<StreamId>,
        from: End,
        reply: &mut ReplyBuffer,
        write: fn(&mut ReplyBuffer, &StreamEntry),
    ) {
        let nodes = self.nodes.range(self.nodes_up_to(*ids.start()).saturating_sub(1)..self.nodes_up_to(*ids.end()));
        let bytes = nodes.clone().map(|node| node.listpack.byte_len()).sum();
        let step = move |node: &StreamNode, _, reply: &mut ReplyBuffer| {
            let mut entries: Vec<_> = node.entries().filter(|entry| ids.contains(&entry.id)).collect();
            if from == End::Tail {
                entries.reverse();
            }
            entries.iter().for_each(|entry| write(reply, entry));
            None
        };
        match from {
            End::Head => write_chunks(reply, nodes, || bytes, step),
            End::Tail => write_chunks(reply, nodes.rev(), || bytes, step),
        }
    }
}
