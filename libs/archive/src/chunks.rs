//! Reading a file as a stream.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt};
use tokio::task::spawn_blocking;

pub const CHUNK_BYTES: usize = 256 << 10;

/// A part of a file. It keeps its own offset, so several targets can read one open file.
pub fn read_file(file: Arc<File>, range: Range<u64>) -> BoxStream<'static, io::Result<Bytes>> {
    let chunks = stream::try_unfold(range.start, move |offset| {
        let file = file.clone();
        let length = range.end.saturating_sub(offset).min(CHUNK_BYTES as u64);
        async move {
            if length == 0 {
                return io::Result::Ok(None);
            }
            let read = move || {
                let mut chunk = vec![0; length as usize];
                file.read_exact_at(&mut chunk, offset).map(|()| Bytes::from(chunk))
            };
            Ok(Some((spawn_blocking(read).await??, offset + length)))
        }
    });
    chunks.boxed()
}
