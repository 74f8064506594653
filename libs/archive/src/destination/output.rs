//! A file that a restore is writing.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::panic::resume_unwind;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use crate::Error;

/// Dirty pages count against a container's memory. There are at most twice as many as this.
const SYNC_EVERY_BYTES: u64 = 16 << 20;

pub(crate) struct Output {
    file: BufWriter<File>,
    path: PathBuf,
    len: u64,
    /// The length when the last sync began.
    synced: u64,
    /// The disk works while the next bytes are unpacked.
    syncing: Option<JoinHandle<io::Result<()>>>,
}

impl Output {
    pub(super) fn create(path: PathBuf) -> Result<Self, Error> {
        Ok(Self::new(File::create_new(&path).map_err(Error::file("create", &path))?, path))
    }

    fn new(file: File, path: PathBuf) -> Self {
        Self { file: BufWriter::with_capacity(64 << 10, file), path, len: 0, synced: 0, syncing: None }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)?;
        self.len += bytes.len() as u64;
        if self.len - self.synced >= SYNC_EVERY_BYTES {
            self.await_sync()?;
            let file = self.file.get_ref().try_clone()?;
            self.syncing = Some(thread::Builder::new().name("sync".to_owned()).spawn(move || file.sync_data())?);
            self.synced = self.len;
        }
        Ok(())
    }

    pub(crate) fn overwrite(&mut self, position: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.flush()?;
        self.file.get_ref().write_all_at(bytes, position)
    }

    pub(crate) fn finish(mut self) -> io::Result<()> {
        self.file.flush()?;
        self.await_sync()?;
        self.file.get_ref().sync_all()
    }

    /// The kernel reports a lost write to one sync only, so each outcome counts.
    fn await_sync(&mut self) -> io::Result<()> {
        self.syncing.take().map_or(Ok(()), |thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_sync_stops_the_writing_before_the_next_one() {
        // It takes any write, and refuses any sync.
        let null = Path::new("/dev/null");
        let mut output = Output::new(File::options().write(true).open(null).unwrap(), null.to_owned());
        let step = vec![0; SYNC_EVERY_BYTES as usize];
        output.write(&step).unwrap();
        assert_eq!(output.write(&step).unwrap_err().kind(), io::ErrorKind::InvalidInput);
    }

    #[test]
    fn a_failed_sync_fails_the_file_though_the_last_one_would_succeed() {
        let folder = tempfile::tempdir().unwrap();
        let mut output = Output::create(folder.path().join("file")).unwrap();
        output.syncing = Some(thread::spawn(|| Err(io::Error::other("a write was lost"))));
        assert_eq!(output.finish().unwrap_err().to_string(), "a write was lost");
    }
}
