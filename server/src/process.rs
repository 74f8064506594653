//! The life of the server's process: arguments, the real environment of the server, and the exit code.

use std::error::Error;
use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};
use std::sync::{Arc, mpsc};
use std::{env, fs};

use rustix::process::{Pid, Resource, Rlimit, Signal, getppid, getrlimit, set_parent_process_death_signal, setrlimit};

use crate::config::{self, Access, Config, Setting};
use crate::memory::SystemGauge;
use crate::net::EventLoop;
use crate::server::{Environment, Server};
use crate::{VERSION, access, commands, heap, logging, shard};
use perdure_formats::REDIS_VERSION;
use perdure_persistence::Stride;
use perdure_persistence::clock::SystemClock;
use perdure_persistence::disk::RealDisk;
use perdure_persistence::workers::Threads;

/// Set for the process that `daemonize yes` starts.
const DAEMON_VARIABLE: &str = "PERDURE_SERVER_IS_DAEMON";
/// The id of the parent, for a scratch server that must not outlive it.
const PARENT_VARIABLE: &str = "PERDURE_SERVER_ENDS_WITH";
/// File descriptors that are not for clients.
const RESERVED_FILES: u64 = 32;

const USAGE: &str = "\
Usage: perdure-server [redis.conf | -] [--option value ...]
       perdure-server --check-config redis.conf [--option value ...]
       perdure-server --list-options | --list-ignored | --version | --help

Options have Redis's names, and override the file. `-` reads the file from standard input.
With neither `appendonly` nor `save`, every write is synced to a log before its reply.

Examples:
  perdure-server --port 7000 --dir /var/lib/perdure
  perdure-server /etc/redis/redis.conf --appendonly yes";

pub fn run(arguments: &[OsString]) -> ExitCode {
    match arguments.first().and_then(|first| first.to_str()) {
        Some("-v" | "--version") => println!("Perdure server v={VERSION} (compatible with Redis {REDIS_VERSION})"),
        Some("-h" | "--help") => println!("{USAGE}"),
        Some("--list-options") => list_options(),
        Some("--list-ignored") => list_ignored(),
        Some("--check-config") => return check(&arguments[1..]).map_or_else(refuse, |()| ExitCode::SUCCESS),
        _ => return prepare(arguments).map_or_else(refuse, |config| config.map_or(ExitCode::SUCCESS, serve_logged)),
    }
    ExitCode::SUCCESS
}

fn refuse(error: Box<dyn Error>) -> ExitCode {
    eprintln!("perdure-server: {error}");
    ExitCode::FAILURE
}

/// A line for each name: whether it can change while the server runs, and its default.
fn list_options() {
    let defaults = Config::default();
    let line = |setting: Setting| {
        let access = if setting.access() == Access::Live { "live" } else { "startup" };
        format!("{}\t{access}\t{}\n", setting.name(), setting.get(&defaults).unwrap_or_default().escape_ascii())
    };
    // The reader may stop early.
    let _ = std::io::stdout().write_all(Setting::all().map(line).collect::<String>().as_bytes());
}

/// The options of Redis and Valkey that are accepted and have no effect.
fn list_ignored() {
    let _ = writeln!(std::io::stdout(), "{}", config::ignored_options().collect::<Vec<_>>().join("\n"));
}

/// Finds what a start would refuse in the settings, without touching the data.
fn check(arguments: &[OsString]) -> Result<(), Box<dyn Error>> {
    let (mut config, _) = config::load(arguments)?;
    config.tls.load()?;
    Ok(access::Access::load(&config, commands::table().specs()).map(drop)?)
}

/// Reads the settings and starts the log. None if a daemon was started to do the rest.
fn prepare(arguments: &[OsString]) -> Result<Option<Config>, Box<dyn Error>> {
    let (config, ignored) = config::load(arguments)?;
    if config.process.daemonize {
        if env::var_os(DAEMON_VARIABLE).is_none() {
            return start_daemon(arguments).map(|()| None);
        }
        rustix::process::setsid()?;
    }
    if let Ok(parent) = env::var(PARENT_VARIABLE) {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        if getppid() != parent.parse().ok().filter(|&id| id > 0).and_then(Pid::from_raw) {
            return Err("the parent process is gone".into());
        }
    }
    env::set_current_dir(&config.persistence.dir)?;
    let file = Some(&config.process.log_file).filter(|name| !name.is_empty());
    let file = file.map(|name| config.persistence.dir.join(name));
    logging::start(file, &config.process).map_err(|error| format!("cannot open the logfile: {error}"))?;
    log::info!("Perdure {VERSION} is starting, as process {}", std::process::id());
    if !ignored.is_empty() {
        log::info!("These options have no effect in Perdure: {}", ignored.join(", "));
    }
    Ok(Some(config))
}

fn start_daemon(arguments: &[OsString]) -> Result<(), Box<dyn Error>> {
    if arguments.iter().any(|argument| argument == "-") {
        return Err("'daemonize yes' needs the settings in a file, not on standard input".into());
    }
    let mut daemon = Command::new(env::current_exe()?);
    daemon.args(arguments).env(DAEMON_VARIABLE, "1").stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    Ok(daemon.spawn().map(drop)?)
}

fn serve_logged(config: Config) -> ExitCode {
    let has_log_file = !config.process.log_file.is_empty();
    match serve(config) {
        Ok(()) => {
            log::warn!("Perdure is now ready to exit, bye bye...");
            ExitCode::SUCCESS
        }
        Err(error) => {
            log::error!("Fatal: {error}");
            if has_log_file || !log::log_enabled!(log::Level::Error) {
                eprintln!("perdure-server: {error}");
            }
            ExitCode::FAILURE
        }
    }
}

fn serve(mut config: Config) -> Result<(), Box<dyn Error>> {
    let (mut hash_key, mut seed) = ([0; 16], [0; 48]);
    getrandom::fill(&mut hash_key).and_then(|()| getrandom::fill(&mut seed)).map_err(|error| error.to_string())?;
    assert!(perdure_store::table::set_hash_key(&hash_key), "nothing is hashed before the key is set");
    fit_clients_to_file_limit(&mut config);
    config.tls.load()?;
    let pid_file = Some(&config.process.pid_file).filter(|name| !name.is_empty());
    let pid_file = pid_file.map(|name| config.persistence.dir.join(name));

    let (sender, reports) = mpsc::channel();
    let event_loop = EventLoop::new(reports)?;
    let workers = Box::new(Threads::start(&sender, event_loop.waker())?);
    let (disk, clock) = (Arc::new(RealDisk), Box::new(SystemClock::default()));
    let gauge = SystemGauge::install().map_err(|error| format!("cannot read /proc/self/statm: {error}"))?;
    let persistence =
        perdure_persistence::Environment { disk, workers, stride: Stride::default(), trim_heap: heap::trim };
    let shard = shard::Environment { persistence, find_command: commands::find_row, seed };
    let mut server =
        Server::new(config, Environment { commands: commands::table(), shard, clock, gauge: Some(gauge) })?;
    event_loop.listen(&server)?;
    let _pid_file = pid_file.map(PidFile::create);
    server.start();
    let result = event_loop.run(&mut server);
    // Freeing millions of keys one by one would only delay the exit.
    std::mem::forget(server);
    result
}

fn fit_clients_to_file_limit(config: &mut Config) {
    let limit = getrlimit(Resource::Nofile);
    let raised = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let files = if raised.is_ok() { limit.maximum } else { limit.current }.unwrap_or(u64::MAX);
    let room = files.saturating_sub(RESERVED_FILES).max(1) as usize;
    if room < config.network.max_clients {
        log::warn!("Lowering maxclients to {room}, since this process may open only {files} files");
        config.network.max_clients = room;
    }
}

struct PidFile(PathBuf);

impl PidFile {
    fn create(path: PathBuf) -> Option<Self> {
        let written = fs::write(&path, format!("{}\n", std::process::id()));
        written.map_err(|error| log::warn!("Cannot write the pidfile {}: {error}", path.display())).ok()?;
        Some(Self(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
