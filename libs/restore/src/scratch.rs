//! A perdure-server of our own, with no port and no persistence, that loads restored data as it is.

use std::fs::{File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};
use std::{fmt, fs};

use perdure_archive::LOG_DIR;
use perdure_control::client::{Client, ClientError, Connection};
use perdure_control::request::Snapshot;
use perdure_formats::resp::Value;
use perdure_runtime::file::FileError;
use perdure_runtime::programs;
use tempfile::TempDir;
use tokio::process::{Child, Command};
use tokio::time::{sleep, timeout};

use crate::RestoreError;

const SOCKET: &str = "server.sock";
const LOG: &str = "server.log";
const EXPORT: &str = "export-replayed.rdb";
/// The archive does not say how many the cache had, and an empty one costs next to nothing.
const DATABASES: &str = "4096";
const START_TIMEOUT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(10);
const SHOWN_LOG_LINES: usize = 3;

/// What a server holds, expired keys included.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Content {
    pub keys: u64,
    digest: String,
}

impl fmt::Display for Content {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} keys with the digest {}", self.keys, self.digest)
    }
}

/// Dropping it kills the server, and then removes its directory.
pub struct Scratch {
    child: Child,
    connection: Connection,
    dir: TempDir,
}

impl Scratch {
    /// Starts empty, in a new directory in `parent`, so that expiry is off before any key is there.
    pub async fn start(parent: &Path) -> Result<Self, RestoreError> {
        let program = programs::find("perdure-server")?;
        let unwritable = || FileError::of("make a scratch directory in", parent);
        let mut builder = tempfile::Builder::new();
        builder.prefix("drill-").permissions(Permissions::from_mode(0o700));
        let dir = std::path::absolute(parent).and_then(|parent| builder.tempdir_in(parent)).map_err(unwritable())?;
        let handle = File::open(dir.path()).map_err(unwritable())?;
        let log = File::create_new(dir.path().join(LOG)).map_err(unwritable())?;

        let mut command = Command::new(&program);
        command.args(["--port", "0", "--unixsocket", SOCKET, "--save", "", "--appendonly", "no"]);
        command.args(["--enable-debug-command", "yes", "--databases", DATABASES]);
        command.env("PERDURE_SERVER_ENDS_WITH", std::process::id().to_string());
        command.stdin(Stdio::null()).stdout(log.try_clone().map_err(unwritable())?).stderr(log);
        let mut child = command.current_dir(&dir).kill_on_drop(true).spawn().map_err(FileError::of("run", &program))?;

        // A socket's path has at most 107 bytes, which the directory's may exceed.
        let socket = PathBuf::from(format!("/proc/self/fd/{}/{SOCKET}", handle.as_raw_fd()));
        let began = Instant::now();
        loop {
            match greet(&socket).await {
                Ok(connection) => return Ok(Self { child, connection, dir }),
                Err(error) if began.elapsed() > START_TIMEOUT => return Err(error.into()),
                Err(_) => sleep(POLL).await,
            }
            if let Ok(Some(status)) = child.try_wait() {
                return Err(RestoreError::ServerEnded { status: status.to_string(), log: log_end(dir.path()) });
            }
        }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Loads the log of a data directory, which it does not change.
    pub async fn load(&mut self, data_dir: &Path) -> Result<(), RestoreError> {
        let link = self.dir().join(LOG_DIR);
        let linked = std::path::absolute(data_dir.join(LOG_DIR)).and_then(|log_dir| symlink(log_dir, &link));
        linked.map_err(FileError::of("create", &link))?;
        self.call(&["DEBUG", "LOADAOF"]).await?;
        Ok(fs::remove_file(&link).map_err(FileError::of("remove", &link))?)
    }

    pub async fn content(&mut self) -> Result<Content, RestoreError> {
        let digest = self.call(&["DEBUG", "DIGEST"]).await?;
        let digest = digest.as_str().ok_or(ClientError::Unintelligible("DEBUG DIGEST"))?.to_owned();
        Ok(Content { keys: self.keys().await?, digest })
    }

    pub async fn keys(&mut self) -> Result<u64, RestoreError> {
        let count = |rest: &str| rest.split(',').next()?.parse::<u64>().ok();
        let keyspace = self.call(&["INFO", "keyspace"]).await?;
        let keys = keyspace.as_str().and_then(|text| text.split(":keys=").skip(1).map(count).sum());
        Ok(keys.ok_or(ClientError::Unintelligible("INFO"))?)
    }

    /// Writes what it holds to an RDB file in its directory.
    pub async fn save(&mut self) -> Result<PathBuf, RestoreError> {
        let outcome = self.connection.request_within(Duration::MAX, Snapshot(EXPORT)).await;
        self.explain(outcome).await?;
        Ok(self.dir().join(EXPORT))
    }

    async fn call(&mut self, command: &[&str]) -> Result<Value, RestoreError> {
        let outcome = self.connection.call_without_deadline(command).await;
        self.explain(outcome).await
    }

    /// If the server has ended, the error says how.
    async fn explain<T>(&mut self, outcome: Result<T, ClientError>) -> Result<T, RestoreError> {
        let error = match outcome {
            Ok(reply) => return Ok(reply),
            Err(error @ ClientError::Down(_)) => error,
            Err(error) => return Err(error.into()),
        };
        match timeout(Duration::from_secs(5), self.child.wait()).await {
            Ok(Ok(status)) => Err(RestoreError::ServerEnded { status: status.to_string(), log: log_end(self.dir()) }),
            _ => Err(error.into()),
        }
    }
}

async fn greet(socket: &Path) -> Result<Connection, ClientError> {
    let mut connection = Connection::open(socket).await?;
    // Only a server that has finished its own start answers this.
    connection.call(&["DBSIZE"]).await?;
    connection.call(&["DEBUG", "SET-ACTIVE-EXPIRE", "0"]).await?;
    Ok(connection)
}

fn log_end(dir: &Path) -> String {
    let log = fs::read(dir.join(LOG)).unwrap_or_default();
    let log = String::from_utf8_lossy(&log);
    let lines: Vec<_> = log.lines().collect();
    lines[lines.len().saturating_sub(SHOWN_LOG_LINES)..].join(" | ")
}
