//! A real Perdure, Redis or Valkey process on loopback, with a data directory of its own.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use tempfile::TempDir;

use crate::{Client, Content, MemoryLimit, Port, Process, program, tool, wait_for};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Perdure,
    Redis,
    Valkey,
}

impl Kind {
    pub fn executable(self) -> PathBuf {
        match self {
            Kind::Perdure => program("perdure-server"),
            Kind::Redis => tool("redis-server"),
            Kind::Valkey => tool("valkey-server"),
        }
    }
}

/// How a server ended that was expected not to start.
#[derive(Debug)]
pub struct Refusal {
    pub status: ExitStatus,
    pub log: String,
}

/// A server that can be started and stopped any number of times on one port and directory. Dropping it kills it.
///
/// ```no_run
/// # use perdure_harness::{Kind, Reply, Server};
/// let mut server = Server::new(Kind::Redis).with("appendonly", "yes").started();
/// server.client().run("SET a 1");
/// server.kill();
/// server.start();
/// assert_eq!(server.client().run("GET a"), Reply::bulk("1"));
/// ```
pub struct Server {
    // First, so that the process is gone before its directory and port are given up.
    process: Option<Process>,
    memory_limit: Option<MemoryLimit>,
    kind: Kind,
    executable: Option<PathBuf>,
    config_file: Option<PathBuf>,
    options: Vec<(String, String)>,
    port: Port,
    dir: PathBuf,
    scratch: TempDir,
}

impl Server {
    /// A server that is not running yet. Apart from its address and directory, it has the default options.
    pub fn new(kind: Kind) -> Server {
        let scratch = TempDir::with_prefix("perdure-test-").expect("a temporary directory can be made");
        let dir = scratch.path().join("data");
        fs::create_dir(&dir).expect("the data directory can be made");
        let (options, port) = (Vec::new(), Port::reserve());
        Server {
            process: None,
            memory_limit: None,
            kind,
            executable: None,
            config_file: None,
            options,
            port,
            dir,
            scratch,
        }
    }

    /// Redis 6 or Redis 8, where [`Kind::Redis`] alone is Debian's.
    pub fn redis(major: u8) -> Server {
        Server::new(Kind::Redis).with_executable(tool(&format!("redis-server-{major}")))
    }

    /// Adds `--name value` to the command line, in place of an earlier value.
    pub fn with(mut self, name: &str, value: &str) -> Server {
        self.set(name, value);
        self
    }

    /// Runs another build of its kind.
    pub fn with_executable(mut self, path: PathBuf) -> Server {
        self.executable = Some(path);
        self
    }

    /// Runs in a cgroup of its own.
    pub fn with_memory_limit(mut self, limit: MemoryLimit) -> Server {
        self.memory_limit = Some(limit);
        self
    }

    pub fn memory_limit(&self) -> Option<&MemoryLimit> {
        self.memory_limit.as_ref()
    }

    /// Uses a data directory that belongs to the caller.
    pub fn in_dir(mut self, dir: impl Into<PathBuf>) -> Server {
        self.dir = dir.into();
        self
    }

    /// Starts from a config file with this content. The address, directory and other options override it.
    pub fn with_config_file(mut self, content: impl AsRef<[u8]>) -> Server {
        let path = self.scratch().join("redis.conf");
        fs::write(&path, content).expect("the config file can be written");
        self.config_file = Some(path);
        self
    }

    /// Copies the files and folders of another data directory into this one.
    pub fn with_copy_of(self, dir: impl AsRef<Path>) -> Server {
        copy_tree(dir.as_ref(), &self.dir);
        self
    }

    #[track_caller]
    pub fn started(mut self) -> Server {
        self.start();
        self
    }

    /// Changes an option for the next start.
    pub fn set(&mut self, name: &str, value: &str) {
        self.unset(name);
        self.options.push((name.to_owned(), value.to_owned()));
    }

    /// Leaves an option out from the next start on.
    pub fn unset(&mut self, name: &str) {
        self.options.retain(|(earlier, _)| earlier != name);
    }

    /// Changes the program for the next start.
    pub fn set_kind(&mut self, kind: Kind) {
        (self.kind, self.executable) = (kind, None);
    }

    /// Starts the process and waits for nothing.
    pub fn spawn(&mut self) {
        assert!(!self.is_running(), "the server is already running");
        let program = self.executable.clone().unwrap_or_else(|| self.kind.executable());
        let mut command = self.memory_limit.as_ref().map_or_else(|| Command::new(&program), |it| it.command(&program));
        command.current_dir(self.scratch()).args(&self.config_file);
        command.args(["--bind", "127.0.0.1", "--port", &self.port.to_string(), "--dir"]).arg(&self.dir);
        for (name, value) in &self.options {
            command.arg(format!("--{name}")).arg(value);
        }
        self.process = Some(Process::spawn(&mut command));
    }

    /// Starts the process and waits until it has loaded its data.
    #[track_caller]
    pub fn start(&mut self) {
        if let Err(refusal) = self.try_start() {
            panic!("{:?} did not start: {}", self.kind, refusal.status);
        }
    }

    /// Starts the process and expects it to exit with an error code instead of serving.
    #[track_caller]
    pub fn refusal(&mut self) -> Refusal {
        let Err(refusal) = self.try_start() else { panic!("{:?} started, and should have refused", self.kind) };
        assert!(matches!(refusal.status.code(), Some(1..100)), "not an orderly refusal: {}", refusal.status);
        refusal
    }

    #[track_caller]
    pub fn try_start(&mut self) -> Result<(), Refusal> {
        self.spawn();
        wait_for("the server serves or exits", || match self.process().exit_status() {
            Some(status) => Some(Err(Refusal { status, log: self.log() })),
            None => self.is_serving().then_some(Ok(())),
        })
    }

    fn is_serving(&self) -> bool {
        let ask = || {
            let mut client = Client::local(self.port())?;
            if let Some(password) = self.password() {
                client.try_call(&["AUTH", password])?;
            }
            client.try_call(&["DBSIZE"])
        };
        ask().is_ok_and(|reply| !reply.is_error_starting("LOADING"))
    }

    fn password(&self) -> Option<&str> {
        self.options.iter().find(|(name, _)| name == "requirepass").map(|(_, value)| value.as_str())
    }

    /// A new connection, authenticated if the options set `requirepass`.
    #[track_caller]
    pub fn client(&self) -> Client {
        let mut client = Client::local(self.port()).expect("the server accepts a connection");
        if let Some(password) = self.password() {
            assert_eq!(client.call(&["AUTH", password]), crate::Reply::ok());
        }
        client
    }

    pub fn content(&self) -> Content {
        Content::of(&mut self.client())
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        self.process().kill();
    }

    /// SIGTERM, which must end in a clean exit.
    #[track_caller]
    pub fn stop(&mut self) {
        let status = self.process().terminate();
        assert!(status.success(), "{:?} did not stop cleanly: {status}", self.kind);
    }

    /// [`Server::stop`], then [`Server::start`].
    #[track_caller]
    pub fn restart(&mut self) {
        self.stop();
        self.start();
    }

    /// [`Server::kill`], then [`Server::start`].
    #[track_caller]
    pub fn crash_and_restart(&mut self) {
        self.kill();
        self.start();
    }

    pub fn is_running(&mut self) -> bool {
        self.process.as_mut().is_some_and(|process| process.exit_status().is_none())
    }

    /// The process of the latest start.
    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("the server has been started")
    }

    /// What it has printed since the latest start.
    pub fn log(&self) -> String {
        self.process.as_ref().map(Process::log).unwrap_or_default()
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// The data directory.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// A temporary directory outside the data directory, for sockets and the like. It holds `redis.conf`, if any.
    pub fn scratch(&self) -> &Path {
        self.scratch.path()
    }
}

fn copy_tree(from: &Path, to: &Path) {
    fs::create_dir_all(to).expect("a directory can be made");
    for entry in fs::read_dir(from).expect("the directory to copy is readable") {
        let entry = entry.expect("the directory to copy is readable");
        let (source, target) = (entry.path(), to.join(entry.file_name()));
        if source.is_dir() {
            copy_tree(&source, &target);
        } else if source.is_file() {
            // Not `fs::copy`, which would carry over a read-only mode.
            fs::write(target, fs::read(source).expect("a file to copy is readable")).expect("its copy can be written");
        }
    }
}
