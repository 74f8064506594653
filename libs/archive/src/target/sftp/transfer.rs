//! Moves a file to or from an SFTP server, many blocks at a time, and goes on over a new connection if one breaks.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt, future};
use russh_sftp::protocol::{FileAttributes, OpenFlags, StatusCode};
use tokio::sync::Mutex;

use super::session::{Link, Open, Session};
use crate::target::retry::{Chunks, Stake, resuming};
use crate::target::{Cause, Upload};

/// What every server takes in one request.
const BLOCK_BYTES: usize = 32 << 10;
const BLOCKS_IN_FLIGHT: usize = 64;
/// So much is kept until the server has all of it.
const BATCH_BYTES: usize = 4 << 20;

/// Writes a file under a temporary name, syncs it and renames it. Returns what is at stake in it.
pub(super) async fn upload(link: &Link, temporary: &str, path: &str, upload: Upload<'_>) -> Result<Stake, Cause> {
    let file = &Outgoing { path: temporary, open: Mutex::default(), acknowledged: AtomicU64::new(0) };
    let mut chunks = upload.chunks.fuse().boxed();
    let (mut offset, mut batch) = (0, gather(&mut chunks).await?);
    let stake = if length(&batch) < BATCH_BYTES { Stake::Request } else { Stake::Transfer };
    while !batch.is_empty() {
        let blocks = &batch;
        let send = link.ask(stake, |session| file.send(session, offset, blocks));
        let ((), next) = future::try_join(send, gather(&mut chunks)).await?;
        (offset, batch) = (offset + length(&batch) as u64, next);
    }
    link.ask(stake, |session| async move { file.open_on(&session).await?.sync_and_close().await }).await?;
    let tries = &AtomicU64::new(0);
    let rename = |session: Arc<Session>| async move {
        // An earlier try may have done it, and its answer been lost.
        let is_done = tries.fetch_add(1, Relaxed) > 0
            && session.stat(temporary).await?.is_none()
            && session.stat(path).await?.is_some_and(|found| found.size == Some(offset));
        if is_done { Ok(()) } else { session.rename(temporary, path).await }
    };
    link.ask(stake, rename).await.map(|()| stake)
}

async fn gather(chunks: &mut BoxStream<'_, std::io::Result<Bytes>>) -> Result<Vec<Bytes>, Cause> {
    let (mut blocks, mut bytes) = (Vec::new(), 0);
    while bytes < BATCH_BYTES
        && let Some(chunk) = chunks.try_next().await?
    {
        bytes += chunk.len();
        blocks.extend(chunk.chunks(BLOCK_BYTES).map(|block| chunk.slice_ref(block)));
    }
    Ok(blocks)
}

fn length(blocks: &[Bytes]) -> usize {
    blocks.iter().map(Bytes::len).sum()
}

struct Outgoing<'a> {
    path: &'a str,
    open: Mutex<Option<Open>>,
    /// The server has all that comes before this offset.
    acknowledged: AtomicU64,
}

impl Outgoing<'_> {
    async fn open_on(&self, session: &Arc<Session>) -> Result<Open, Cause> {
        if let Some(file) = self.open.lock().await.take().filter(|file| Arc::ptr_eq(&file.session, session)) {
            return Ok(file);
        }
        let acknowledged = self.acknowledged.load(Relaxed);
        let flags = if acknowledged == 0 { OpenFlags::CREATE | OpenFlags::TRUNCATE } else { OpenFlags::empty() };
        let mode = FileAttributes { permissions: Some(0o660), ..FileAttributes::empty() };
        let opened = session.sftp.open(self.path, flags | OpenFlags::WRITE, mode).await;
        let file = session.own(opened.map_err(|error| session.fault(error))?.handle);
        if acknowledged > 0 && stat(&file).await?.size < Some(acknowledged) {
            return Err("the connection broke, and the server has not kept the start of the file".into());
        }
        Ok(file)
    }

    async fn send(&self, session: Arc<Session>, mut offset: u64, blocks: &[Bytes]) -> Result<(), Cause> {
        let (file, done) = (self.open_on(&session).await?, self.acknowledged.load(Relaxed));
        let mut writes = stream::FuturesOrdered::new();
        let mut blocks = blocks.iter();
        loop {
            while writes.len() < BLOCKS_IN_FLIGHT
                && let Some(block) = blocks.next()
            {
                let (start, end) = (offset, offset + block.len() as u64);
                offset = end;
                if end > done {
                    let write = session.sftp.write(file.handle(), start, block.to_vec());
                    writes.push_back(async move { write.await.map(|_| end) });
                }
            }
            let Some(end) = writes.try_next().await.map_err(|error| session.fault(error))? else { break };
            self.acknowledged.store(end, Relaxed);
        }
        *self.open.lock().await = Some(file);
        Ok(())
    }
}

/// `None` if there is no such file.
pub(super) async fn download(link: &Arc<Link>, path: String) -> Result<Option<Chunks>, Cause> {
    let Some((file, version)) = open(link, &path).await? else { return Ok(None) };
    let (link, size) = (link.clone(), version.0);
    Ok(Some(resuming(blocks(file, 0, size), size, link.limits(), move |offset| {
        let (link, path) = (link.clone(), path.clone());
        async move {
            let reopened = open(&link, &path).await?.filter(|(_, found)| *found == version);
            Ok(blocks(reopened.ok_or("the file changed while it was read")?.0, offset, size))
        }
    })))
}

/// With its size, and when it was last changed.
async fn open(link: &Link, path: &str) -> Result<Option<(Open, (u64, Option<u32>))>, Cause> {
    let open = |session: Arc<Session>| async move {
        let opened = session.sftp.open(path, OpenFlags::READ, FileAttributes::empty()).await;
        let Some(opened) = session.unless(StatusCode::NoSuchFile, opened)? else { return Ok(None) };
        let file = session.own(opened.handle);
        let found = stat(&file).await?;
        Ok(Some((file, (found.size.ok_or("the server does not tell the file's size")?, found.mtime))))
    };
    link.ask(Stake::Request, open).await
}

async fn stat(file: &Open) -> Result<FileAttributes, Cause> {
    Ok(file.session.sftp.fstat(file.handle()).await.map_err(|error| file.session.fault(error))?.attrs)
}

fn blocks(file: Open, from: u64, size: u64) -> Chunks {
    let file = Arc::new(file);
    let blocks = stream::iter((from..size).step_by(BLOCK_BYTES))
        .map(move |offset| read_block(file.clone(), offset, (size - offset).min(BLOCK_BYTES as u64) as usize));
    blocks.buffered(BLOCKS_IN_FLIGHT).boxed()
}

/// A server may answer with less than it was asked for.
async fn read_block(file: Arc<Open>, offset: u64, length: usize) -> Result<Bytes, Cause> {
    let (session, mut block) = (&file.session, Vec::with_capacity(length));
    while block.len() < length {
        let wanted = length - block.len();
        let read = session.sftp.read(file.handle(), offset + block.len() as u64, wanted as u32);
        let read = session.watch(async { session.unless(StatusCode::Eof, read.await) }).await?;
        let read = read.filter(|read| (1..=wanted).contains(&read.data.len()));
        block.extend_from_slice(&read.ok_or("the file changed while it was read")?.data);
    }
    Ok(block.into())
}
