//! The stream in an RDB file and in a digest. [`FrozenStream::commands`] gives the commands that rebuild it.

use std::convert::Infallible;
use std::io;

use perdure_formats::rdb::{PendingEntry, StreamPart, StreamParts};

use super::loading::Loading;
use super::{FrozenGroup, FrozenStream, Stream};
use crate::digest::Mixer;
use crate::load::{Decoder, Error, shown};
use crate::save::Output;
use crate::types::{Collection, Object};

pub fn load(decoder: &mut Decoder, parts: StreamParts) -> Result<Object, Error> {
    let (mut loading, mut result, key) = (Loading::default(), Ok(()), decoder.key());
    let refuse = |problem| Error::Stream { problem, key: shown(key) };
    parts.for_each(|part| {
        if result.is_ok() {
            let bytes = if let StreamPart::Node(node) = &part { node.listpack.byte_len() } else { 0 };
            result = loading.add(part).map_err(refuse).and_then(|()| decoder.count(bytes, || None));
        }
    })?;
    result.and_then(|()| loading.finish().map(Collection::into_object).map_err(refuse))
}

pub fn save(output: &mut Output, key: Option<&[u8]>, stream: FrozenStream) -> io::Result<()> {
    let (nodes, state, groups) = stream.into_parts();
    output.encoder.begin_stream(key, nodes.len());
    for node in nodes {
        output.encoder.begin_stream_node(node.master_id);
        output.string(node.listpack.as_bytes())?;
    }
    output.encoder.stream_state(&state, groups.len());
    groups.into_iter().try_for_each(|frozen| save_group(output, &frozen))
}

fn save_group(output: &mut Output, group: &FrozenGroup) -> io::Result<()> {
    output.encoder.begin_stream_group(&group.outline, group.pending.len());
    for pending in group.pending.iter() {
        let (id, delivery_time_ms, delivery_count) = (pending.id, pending.delivery_time, pending.delivery_count);
        output.encoder.pending_entry(PendingEntry { id, delivery_time_ms, delivery_count });
        output.spill()?;
    }
    output.encoder.begin_consumers(group.outline.consumers.len());
    group.by_consumer(|consumer, count, entries| {
        output.encoder.begin_consumer(consumer, count);
        for pending in entries {
            output.encoder.consumer_entry(pending.id);
            output.spill()?;
        }
        output.spill()
    })
}

pub fn digest<'m>(mixer: &'m mut Mixer, stream: &Stream) -> &'m mut Mixer {
    let Ok(()) = stream.freeze().commands(b"", |args| {
        args.iter().fold(mixer.number(args.len() as u64), |mixer, arg| mixer.bytes(arg));
        Ok::<_, Infallible>(())
    });
    mixer
}
