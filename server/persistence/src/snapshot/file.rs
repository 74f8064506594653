//! The snapshot lane's work: encoding batches into a temporary file, and putting that in place.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use perdure_formats::manifest::BaseFormat;
use perdure_formats::rdb::Header;
use perdure_store::keyspace::Batch;
use perdure_store::save::Writer;

use super::Spool;
use super::flow::{Flow, Pacer};
use crate::disk::{self, Doing, File};
use crate::manifest::{AfterBase, Failure, ManifestStore};

/// With incremental syncing, the disk is set to work after each of these ...
const WRITEBACK_BYTES: u64 = 4 << 20;
/// ... and waited for after each of these, which bounds the dirty pages that a sync of the log may queue behind.
const SYNC_BYTES: u64 = 32 << 20;

/// What becomes of the whole file.
pub enum Destination {
    /// `supersede`: it is newer than a log that is no longer kept up.
    Rdb {
        path: PathBuf,
        supersede: bool,
    },
    Base {
        format: BaseFormat,
        keep_history: bool,
    },
    Export(PathBuf),
    Spool(Arc<Spool>),
}

pub struct Plan {
    pub manifests: ManifestStore,
    pub destination: Destination,
    pub sync_incrementally: bool,
    pub flow: Arc<Flow>,
}

impl Plan {
    fn temp(&self) -> PathBuf {
        match self.destination {
            Destination::Base { .. } => self.manifests.layout().temp_base(),
            Destination::Rdb { .. } | Destination::Export(_) | Destination::Spool(_) => {
                self.manifests.layout().temp_rdb()
            }
        }
    }
}

pub struct SnapshotFile {
    plan: Plan,
    /// None after an error.
    writer: Option<Writer>,
    output: Option<Output>,
}

struct Output {
    file: Arc<dyn File>,
    len: u64,
    written_back: u64,
    synced: u64,
    pacer: Pacer,
}

impl Output {
    fn append(&mut self, bytes: &[u8], plan: &Plan) -> io::Result<()> {
        self.pacer.admit(bytes.len(), &plan.flow)?;
        self.file.write_at(bytes, self.len)?;
        self.len += bytes.len() as u64;
        if let Destination::Spool(spool) = &plan.destination {
            spool.len.store(self.len, Ordering::Release);
        } else if plan.sync_incrementally && self.len - self.written_back >= WRITEBACK_BYTES {
            if self.len - self.synced >= SYNC_BYTES {
                self.file.sync()?;
                self.synced = self.len;
            } else {
                self.file.start_writeback(self.written_back, self.len - self.written_back);
            }
            self.written_back = self.len;
        }
        Ok(())
    }
}

impl SnapshotFile {
    pub fn new(plan: Plan, writer: Writer) -> Self {
        Self { plan, writer: Some(writer), output: None }
    }

    /// Takes the writer and the file, which is made at the first call.
    fn open(&mut self) -> disk::Result<(Writer, Output)> {
        let temp = self.plan.temp();
        let writer = self.writer.take().ok_or_else(|| io::Error::other("an earlier write failed"));
        let writer = self.plan.flow.check().and(writer).doing("write", &temp)?;
        if let Some(output) = self.output.take() {
            return Ok((writer, output));
        }
        if let Destination::Base { .. } = self.plan.destination {
            self.plan.manifests.disk().create_dir(&self.plan.manifests.layout().aof_dir).doing("create", &temp)?;
        }
        let file: Arc<dyn File> = self.plan.manifests.disk().create(&temp).doing("create", &temp)?.into();
        if let Destination::Spool(spool) = &self.plan.destination {
            self.plan.manifests.disk().remove(&temp).doing("remove", &temp)?;
            spool.file.get_or_init(|| Arc::clone(&file));
        }
        Ok((writer, Output { file, len: 0, written_back: 0, synced: 0, pacer: Pacer::default() }))
    }

    pub fn write(&mut self, batch: Batch) -> disk::Result {
        let (mut writer, mut output) = self.open()?;
        let plan = &self.plan;
        let delayed = plan.flow.delay(batch.len());
        delayed
            .and_then(|()| writer.write(batch, &mut |bytes| output.append(bytes, plan)))
            .doing("write", &plan.temp())?;
        (self.writer, self.output) = (Some(writer), Some(output));
        Ok(())
    }

    /// Ends the file, syncs it, puts it in place, and returns its size. A base needs its `after_base`.
    pub fn finish(&mut self, after_base: Option<AfterBase>) -> Result<u64, Failure> {
        let (writer, mut output) = self.open()?;
        let (plan, temp) = (&self.plan, self.plan.temp());
        let header = writer.finish(&mut |bytes| output.append(bytes, plan)).doing("write", &temp)?;
        if let Some(header) = header {
            output.file.write_at(&header, 0).doing("write", &temp)?;
        }
        // These are read once, by this machine, and no start relies on them.
        if !matches!(plan.destination, Destination::Export(_) | Destination::Spool(_)) {
            output.file.sync().doing("sync", &temp)?;
        }
        plan.flow.check().doing("write", &temp)?;
        let (manifests, disk) = (&plan.manifests, plan.manifests.disk());
        match &plan.destination {
            Destination::Spool(spool) => _ = spool.header.set(header.unwrap_or(Header::REDIS_10.to_bytes())),
            Destination::Export(path) => disk.rename(&temp, path).doing("rename", &temp)?,
            Destination::Rdb { path, supersede } => {
                disk.rename(&temp, path).doing("rename", &temp)?;
                disk.sync_dir(&manifests.layout().dir).doing("sync", &manifests.layout().dir)?;
                if *supersede {
                    manifests.set_superseded(true)?;
                }
            }
            Destination::Base { format, keep_history } => {
                manifests.replace_base(
                    *format,
                    after_base.expect("a base is finished only once the increment after it exists"),
                )?;
                if !keep_history {
                    manifests.tidy();
                }
            }
        }
        Ok(output.len)
    }

    pub fn remove(&mut self) {
        (self.writer, self.output) = (None, None);
        self.plan.manifests.disk().discard(&self.plan.temp());
    }
}
