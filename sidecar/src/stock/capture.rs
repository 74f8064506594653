//! Gets hold of a stock server's data as files that nothing the server does later can change.

use std::fs::{File, TryLockError};
use std::io::{BufReader, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use jiff::Timestamp;
use perdure_archive::{Cut, FilePrefix, LogDir, Snapshot, Timeline, make_private_dir};
use perdure_control::InfoFields;
use perdure_control::client::ClientError;
use perdure_formats::manifest::{BaseFormat, Manifest, manifest_name};
use perdure_restore::timeline::continue_timeline;
use perdure_runtime::file::FileError;
use tempfile::TempDir;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::server::Server;
use super::{Error, Form, Source, hold, verify};

const TRIES: usize = 20;
const LINKS_PREFIX: &str = "links-";
const READ_BYTES: usize = 256 << 10;

pub enum Files {
    Rdb(Snapshot),
    Log(LogDir),
}

pub struct Capture {
    pub files: Files,
    pub timeline: Timeline,
    _links: Option<Links>,
}

/// A connection, and the sole right to save, hold and link in the server's directory.
pub struct Capturer {
    server: Server,
    dir: PathBuf,
    work_dir: PathBuf,
    _lock: File,
}

impl Capturer {
    /// Also undoes what a killed backup left: its hold and its links.
    pub async fn take(source: &Source) -> Result<Self, Error> {
        let mut server = Server::connect(source).await?;
        let dir = match &source.dir {
            Some(dir) => dir.clone(),
            None => server.option("dir").await?.into(),
        };
        fs::read_dir(&dir).map_err(FileError::of("read the server's directory", &dir))?;
        let work_dir = make_private_dir(&dir)?.join("stock");
        fs::create_dir_all(&work_dir).map_err(FileError::of("create", &work_dir))?;
        let deadline = Instant::now() + Duration::from_secs(source.wait.into());
        let lock = loop {
            match try_lock(&work_dir).map_err(FileError::of("lock", &work_dir))? {
                Some(lock) => break lock,
                None if Instant::now() < deadline => sleep(Duration::from_millis(100)).await,
                None => return Err(Error::Waited { what: "another backup has its files", seconds: source.wait }),
            }
        };
        server.wait_until("the server has loaded its data", |info| !is_loading(info)).await?;
        hold::release(&mut server, &work_dir).await?;
        Links::sweep(&work_dir).map_err(FileError::of("tidy", &work_dir))?;
        Ok(Self { server, dir, work_dir, _lock: lock })
    }

    pub async fn capture(mut self, form: Form) -> Result<Capture, Error> {
        let info = self.server.info().await?;
        check_linked(&info)?;
        let timeline = continue_timeline(&self.dir, Default::default());
        if form == Form::Rdb || (form == Form::Auto && !info.flag("aof_enabled")) {
            return Ok(Capture { files: Files::Rdb(self.save().await?), timeline, _links: None });
        }
        for _ in 0..TRIES {
            // The long wait comes before the hold, so that a kill is unlikely to find one in force.
            self.server.wait_until("the server's rewrite ends", |info| !is_rewriting(info)).await?;
            let linked = self.link_under_hold().await;
            let released = hold::release(&mut self.server, &self.work_dir).await;
            if let (Some((links, info)), ()) = (linked?, released?) {
                let (links, log) = blocking(move || links.log_dir(&info).map(|log| (links, log))).await?;
                return Ok(Capture { files: Files::Log(log), timeline, _links: Some(links) });
            }
        }
        Err(Error::Restless)
    }

    /// A server replaces its RDB file and never writes into it, so an open one stays whole.
    async fn save(&mut self) -> Result<Snapshot, Error> {
        let path = self.dir.join(self.server.option("dbfilename").await?);
        let is_free = |info: &InfoFields| !info.flag("rdb_bgsave_in_progress") && !info.flag("aof_rewrite_in_progress");
        let mut tries = 1..TRIES;
        let (before, info) = loop {
            let info = self.server.wait_until("the server's save or rewrite ends", is_free).await?;
            // Kept open, so that the new file cannot have its inode number.
            let before = File::open(&path).ok();
            match self.server.call(&["BGSAVE"]).await {
                Ok(()) => break (before, info),
                // The server may have begun one of its own in between.
                Err(ClientError::Refused { reply, .. }) if is_busy(&reply) && tries.next().is_some() => {}
                Err(error) => return Err(error.into()),
            }
        };
        let after =
            self.server.wait_until("the snapshot is saved", |info| !info.flag("rdb_bgsave_in_progress")).await?;
        if after.text("rdb_last_bgsave_status") != Some("ok") {
            return Err(Error::SaveFailed);
        }
        check_linked(&after)?;
        let inode = |file: &File| file.metadata().ok().map(|found| found.ino());
        let file = match File::open(&path) {
            Ok(file) if inode(&file) != before.as_ref().and_then(inode) => file,
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(FileError::of("open", &path)(error).into()),
            _ => return Err(Error::NotSaved(path)),
        };
        let FilePrefix { file, bytes } = blocking(move || Opened::of(file, path)?.rdb()).await?;
        Ok(Snapshot { file, bytes, keys: keys(&info), cut: cut(&info) })
    }

    /// `None` if a BGREWRITEAOF, which no hold stops, came in between. The caller releases the hold.
    async fn link_under_hold(&mut self) -> Result<Option<(Links, InfoFields)>, Error> {
        let log_dir = self.dir.join(self.server.option("appenddirname").await?);
        let manifest_path = log_dir.join(manifest_name(&self.server.option("appendfilename").await?));
        hold::take(&mut self.server, &self.work_dir).await?;
        let info = self.server.wait_until("the server's rewrite ends", |info| !is_rewriting(info)).await?;
        check_logging(&info)?;

        // With `appendfsync everysec` and a slow disk, a server acknowledges writes before they are in the file.
        let number = |info: &InfoFields, name| info.number::<u64>(name).unwrap_or(0);
        let end = number(&info, "aof_current_size") + number(&info, "aof_buffer_length");
        let written =
            |info: &InfoFields| number(info, "aof_buffer_length") == 0 || number(info, "aof_current_size") >= end;
        let settled = |info: &InfoFields| written(info) || check_logging(info).is_err();
        check_logging(&self.server.wait_until("the server has written its log", settled).await?)?;

        let read = || fs::read(&manifest_path).map_err(FileError::of("read", &manifest_path));
        let listed = read()?;
        let damaged = |reason| Error::Damaged { path: manifest_path.clone(), reason };
        let manifest = Manifest::parse(&listed).map_err(|error| damaged(error.to_string()))?;
        let links = Links::make(&self.work_dir, &log_dir, &manifest);

        let after = self.server.info().await?;
        check_logging(&after)?;
        if is_rewriting(&after) || after.text("aof_rewrites") != info.text("aof_rewrites") || read()? != listed {
            return Ok(None);
        }
        Ok(Some((links?, info)))
    }
}

fn is_busy(refusal: &str) -> bool {
    refusal.contains("already in progress") || refusal.contains("child process is active")
}

fn is_loading(info: &InfoFields) -> bool {
    info.flag("loading") || info.flag("async_loading")
}

/// A log that was only just turned on counts, as its files are not the data yet.
fn is_rewriting(info: &InfoFields) -> bool {
    info.flag("aof_rewrite_in_progress") || info.flag("aof_rewrite_scheduled")
}

fn check_linked(info: &InfoFields) -> Result<(), Error> {
    if info.text("master_link_status").is_some_and(|status| status != "up") { Err(Error::Unlinked) } else { Ok(()) }
}

fn check_logging(info: &InfoFields) -> Result<(), Error> {
    check_linked(info)?;
    match (info.flag("aof_enabled"), info.text("aof_last_write_status")) {
        (false, _) => Err(Error::LogOff),
        (true, Some("ok")) => Ok(()),
        (true, _) => Err(Error::LogFailing),
    }
}

fn keys(info: &InfoFields) -> u64 {
    info.with_prefix("db").filter_map(|(_, parts)| parts.number::<u64>("keys")).sum()
}

/// The files hold all that was acknowledged by then, and perhaps a little more.
fn cut(info: &InfoFields) -> Cut {
    let time = info.number("server_time_usec").and_then(|micros| Timestamp::from_microsecond(micros).ok());
    Cut { time: time.unwrap_or_else(Timestamp::now), position: None }
}

/// Hard links to the parts of a log, in a folder that is locked while they are in use.
struct Links {
    base: Option<Opened>,
    increments: Vec<Opened>,
    _dir: TempDir,
    _lock: Option<File>,
}

impl Links {
    fn make(work_dir: &Path, log_dir: &Path, manifest: &Manifest) -> Result<Self, Error> {
        let dir = TempDir::with_prefix_in(LINKS_PREFIX, work_dir).map_err(FileError::of("write in", work_dir))?;
        let lock = try_lock(dir.path()).map_err(FileError::of("lock", dir.path()))?;
        let link = |name: &str| {
            let (part, link) = (log_dir.join(name), dir.path().join(name));
            // Linux links no file of another user. An open file outlasts its removal just as well.
            let path = if fs::hard_link(&part, &link).is_ok() { &link } else { &part };
            Opened::of(File::open(path).map_err(FileError::of("open", &part))?, part)
        };
        let base = manifest.base.as_ref().map(|entry| link(&entry.name)).transpose()?;
        let increments = manifest.increments.iter().map(|entry| link(&entry.name)).collect::<Result<_, _>>()?;
        Ok(Self { base, increments, _dir: dir, _lock: lock })
    }

    /// Removes the links of backups that were killed.
    fn sweep(work_dir: &Path) -> io::Result<()> {
        for entry in fs::read_dir(work_dir)? {
            let path = entry?.path();
            let is_links = path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(LINKS_PREFIX));
            if is_links && let Ok(Some(_lock)) = try_lock(&path) {
                warn!("removing {}, which a backup that was cut off left", path.display());
                fs::remove_dir_all(&path)?;
            }
        }
        Ok(())
    }

    fn log_dir(&self, info: &InfoFields) -> Result<LogDir, Error> {
        let base = self.base.as_ref().map(Opened::base).transpose()?;
        let growing = self.increments.len().saturating_sub(1);
        let increments = self.increments.iter().enumerate().map(|(index, part)| part.commands(index == growing));
        Ok(LogDir { base, increments: increments.collect::<Result<_, _>>()?, keys: keys(info), cut: cut(info) })
    }
}

/// A file, and its length when it was opened. Each check may be made once, as it reads from the file's own offset.
struct Opened {
    part: FilePrefix,
    path: PathBuf,
}

impl Opened {
    fn of(file: File, path: PathBuf) -> Result<Self, Error> {
        let bytes = file.metadata().map_err(FileError::of("read", &path))?.len();
        Ok(Self { part: FilePrefix { file: Arc::new(file), bytes }, path })
    }

    fn reader(&self) -> impl io::BufRead {
        BufReader::with_capacity(READ_BYTES, (&*self.part.file).take(self.part.bytes))
    }

    fn fault(&self, error: io::Error) -> Error {
        match error.kind() {
            ErrorKind::InvalidData => Error::Damaged { path: self.path.clone(), reason: error.to_string() },
            _ => FileError::of("read", &self.path)(error).into(),
        }
    }

    fn rdb(&self) -> Result<FilePrefix, Error> {
        verify::check_rdb(self.reader(), self.part.bytes).map_err(|error| self.fault(error))?;
        Ok(self.part.clone())
    }

    fn commands(&self, growing: bool) -> Result<FilePrefix, Error> {
        let bytes = verify::whole_length(self.reader()).map_err(|error| self.fault(error))?;
        if bytes < self.part.bytes && !growing {
            let reason = format!("the command or transaction at offset {bytes} has no end");
            return Err(Error::Damaged { path: self.path.clone(), reason });
        }
        Ok(FilePrefix { file: self.part.file.clone(), bytes })
    }

    fn base(&self) -> Result<(FilePrefix, BaseFormat), Error> {
        match self.path.to_string_lossy() {
            name if name.ends_with(".base.rdb") => Ok((self.rdb()?, BaseFormat::Rdb)),
            name if name.ends_with(".base.aof") => Ok((self.commands(false)?, BaseFormat::Commands)),
            // The single log of an upgraded Redis 6, which may be an RDB file with commands after it.
            _ => Ok((self.part.clone(), BaseFormat::Commands)),
        }
    }
}

fn try_lock(dir: &Path) -> io::Result<Option<File>> {
    let file = File::open(dir)?;
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T, Error> + Send + 'static) -> Result<T, Error> {
    spawn_blocking(work).await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
