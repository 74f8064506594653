//! A snapshot on its way to replicas: a file without a name, which they read at their own pace while it grows.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use perdure_formats::rdb::HEADER_LEN;

use crate::disk::File;
use crate::position::LogPosition;

#[derive(Default)]
pub struct Spool {
    pub(super) position: OnceLock<LogPosition>,
    pub(super) file: OnceLock<Arc<dyn File>>,
    pub(super) len: AtomicU64,
    pub(super) header: OnceLock<[u8; HEADER_LEN]>,
}

impl Spool {
    /// Known once the snapshot has begun.
    pub fn position(&self) -> Option<&LogPosition> {
        self.position.get()
    }

    pub fn written(&self) -> u64 {
        self.len.load(Ordering::Acquire)
    }

    /// Known once the file is whole. It depends on what the data holds, so an early reader may have seen another.
    pub fn header(&self) -> Option<&[u8; HEADER_LEN]> {
        self.header.get()
    }

    /// Up to `max` of the bytes that are written from `position` on.
    pub(crate) fn read(&self, position: u64, max: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; max.min(self.written().saturating_sub(position) as usize)];
        let len = self.file.get().map_or(Ok(0), |file| file.read_at(&mut bytes, position))?;
        bytes.truncate(len);
        if len == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(bytes) }
    }
}
