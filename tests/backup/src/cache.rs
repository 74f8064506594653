//! A cache under `perdure run`, in a directory of its own.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;

use jiff::Timestamp;
use perdure_api::contract::backups::{RestoreReport, TargetState, Window};
use perdure_api::contract::control::{METRICS_PATH, STATUS_PATH, Status};
use perdure_harness::{
    Client, Content, Kind, Port, Process, Random, Server, TIMEOUT, children_of, program, wait_for, wait_until,
};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::{finish, is_alive, manifest, s3_secret, signal};

/// Its home holds the manifest `cache.yaml` and the data directory `data`. Commands run there.
pub struct Cache {
    process: Option<Process>,
    port: Port,
    name: String,
    spec: String,
    /// The documents after the cache's own.
    documents: String,
    /// Relative to the home, unless it is absolute.
    dir: PathBuf,
    home: TempDir,
}

impl Cache {
    /// `spec` is the inside of a YAML flow mapping. The manifest also has [`s3_secret`].
    pub fn new(spec: &str) -> Self {
        let home = TempDir::with_prefix("perdure-backup-").expect("a temporary directory");
        let (name, documents, dir) = ("carts".to_owned(), s3_secret(), "data".into());
        let mut cache = Self { process: None, port: Port::reserve(), name, spec: String::new(), documents, dir, home };
        cache.edit(spec);
        cache
    }

    /// In place of `carts`.
    pub fn named(mut self, name: &str) -> Self {
        name.clone_into(&mut self.name);
        self.save();
        self
    }

    /// Adds a document, such as a [`crate::secret`], to the manifest.
    pub fn with(mut self, document: &str) -> Self {
        self.documents += document;
        self.save();
        self
    }

    #[track_caller]
    pub fn started(mut self) -> Self {
        self.start();
        self
    }

    /// A path beside the manifest.
    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    /// The data directory.
    pub fn dir(&self) -> PathBuf {
        self.home.path().join(&self.dir)
    }

    /// In place of `data`, from the next start.
    pub fn use_dir(&mut self, dir: PathBuf) {
        self.dir = dir;
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn edit(&mut self, spec: &str) {
        spec.clone_into(&mut self.spec);
        self.save();
    }

    /// Replaces the documents that [`Self::with`] added.
    pub fn edit_documents(&mut self, documents: &str) {
        self.documents = s3_secret() + documents;
        self.save();
    }

    /// Edits the manifest of a running cache, and waits until the edit is wholly in force.
    #[track_caller]
    pub fn apply(&mut self, spec: &str) {
        self.apply_edit(|cache| cache.edit(spec));
    }

    /// [`Self::apply`] for any one edit.
    #[track_caller]
    pub fn apply_edit(&mut self, edit: impl FnOnce(&mut Self)) {
        let before = self.generation();
        edit(self);
        self.wait_for_generation_after(before);
    }

    /// [`Self::apply`] for a whole file.
    #[track_caller]
    pub fn apply_manifest(&self, manifest: &str) {
        let before = self.generation();
        self.write_manifest(manifest);
        self.wait_for_generation_after(before);
    }

    #[track_caller]
    fn generation(&self) -> i64 {
        wait_for("the settings are in force", || self.status()?.applied_generation)
    }

    #[track_caller]
    fn wait_for_generation_after(&self, before: i64) {
        self.wait_for_status("the edit is in force", |status| status.applied_generation > Some(before));
    }

    fn save(&self) {
        self.write_manifest(manifest(&self.name, &self.spec) + &self.documents);
    }

    /// Replaces the whole file, until the next edit.
    pub fn write_manifest(&self, content: impl AsRef<[u8]>) {
        fs::write(self.path("cache.new"), content).expect("the manifest can be written");
        fs::rename(self.path("cache.new"), self.path("cache.yaml")).expect("the manifest can be replaced");
    }

    /// `perdure` with these words, beside the manifest.
    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(program("perdure"));
        command.current_dir(self.home.path()).args(words.split(' '));
        // A word that names no file is taken for a cache in a cluster, which must never be the user's.
        command.env("KUBECONFIG", self.path("no-kubeconfig")).env_remove("KUBERNETES_SERVICE_HOST");
        command
    }

    /// Runs [`Self::command`], and returns what it printed.
    #[track_caller]
    pub fn succeeds(&self, words: &str) -> String {
        finish(&mut self.command(words), true)
    }

    #[track_caller]
    pub fn fails(&self, words: &str) -> String {
        finish(&mut self.command(words), false)
    }

    #[track_caller]
    pub fn refuses_to_start(&self) -> String {
        finish(&mut self.run_command(), false)
    }

    pub fn run_command(&self) -> Command {
        let mut command = self.command(&format!("run cache.yaml --port {} --dir", self.port()));
        command.arg(&self.dir);
        command
    }

    /// Starts `perdure run`, and does not wait for it.
    pub fn spawn(&mut self) {
        self.process = Some(Process::spawn(&mut self.run_command()));
    }

    #[track_caller]
    pub fn start(&mut self) {
        self.spawn();
        let process = self.process();
        wait_until("the cache is ready", || {
            assert_eq!(process.exit_status(), None, "perdure run has ended");
            process.log().contains("is ready on")
        });
    }

    #[track_caller]
    pub fn stop(&mut self) {
        let status = self.process().terminate();
        assert!(status.success(), "perdure run did not stop cleanly: {status}");
    }

    /// Sends SIGKILL to all three processes.
    pub fn kill(&mut self) {
        let children = children_of(self.process().pid());
        self.process().kill();
        wait_until("the children are gone", || !children.iter().any(|&pid| is_alive(pid)));
    }

    /// Kills all three processes and deletes the data directory.
    pub fn lose_everything(&mut self) {
        self.kill();
        fs::remove_dir_all(self.dir()).expect("the data directory can be removed");
    }

    /// `perdure run`, whose output is also that of the sidecar and the server.
    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("the cache has been started")
    }

    /// The id of the child that runs this program.
    #[track_caller]
    pub fn child(&mut self, name: &str) -> u32 {
        let parent = self.process().pid();
        let runs_it = |pid: &u32| fs::read_link(format!("/proc/{pid}/exe")).is_ok_and(|path| path.ends_with(name));
        wait_for(&format!("{name} runs"), || children_of(parent).into_iter().find(runs_it))
    }

    /// Sends SIGKILL, and waits until the cache serves again with a new process in its place.
    #[track_caller]
    pub fn kill_child(&mut self, name: &str) {
        let old = self.child(name);
        signal(old, Signal::KILL);
        wait_until("it is replaced", || self.child(name) != old && !is_alive(old));
        wait_until("the cache serves again", || {
            let answer = Client::unix(self.dir().join(".perdure/server.sock"))
                .and_then(|mut client| client.try_call(&["DBSIZE"]));
            answer.is_ok_and(|reply| !reply.is_error_starting("LOADING"))
                && self.status().is_some_and(|status| status.persistence.is_some())
        });
    }

    pub fn client(&self) -> Client {
        Client::local(self.port()).expect("the cache accepts a connection")
    }

    pub fn content(&self) -> Content {
        Content::of(&mut self.client())
    }

    /// Adds 100 keys of several types to two databases, and returns all that the cache then holds. Some values look
    /// like lines of a log.
    pub fn fill(&self) -> Content {
        let (mut client, mut random) = (self.client(), Random::from_env());
        let tag = self.content().len();
        for database in [0, 9] {
            client.run(&format!("SELECT {database}"));
            let value = |n| [&random.bytes(n)[..], b"\0\r\n#TS:1\r\n#S:0 0 0 0 0 0 0\r\n"].concat();
            let values = (0..45).map(value).enumerate();
            client.pipeline(values.map(|(n, value)| [b"SET".to_vec(), format!("{tag}:{n}").into(), value]));
            client.run(&format!("SET expiring:{tag} v EX 9999"));
            for (command, items) in [("RPUSH", "a b a"), ("HSET", "f 1"), ("SADD", "1 x"), ("ZADD", "1.5 m")] {
                client.run(&format!("{command} {command}:{tag} {items}"));
            }
        }
        let content = self.content();
        assert_eq!(content.len(), tag + 100);
        content
    }

    /// Takes a backup to every target.
    #[track_caller]
    pub fn back_up(&self) -> String {
        finish(self.command("backup --dir").arg(&self.dir), true)
    }

    /// Takes a backup that retention treats like a scheduled one.
    #[track_caller]
    pub fn back_up_unkept(&self) -> String {
        finish(self.command("backup --keep-for 0s --dir").arg(&self.dir), true)
    }

    /// A server that has started from what `perdure restore` writes with these further words.
    #[track_caller]
    pub fn restored(&self, words: &str) -> Server {
        let server = Server::new(Kind::Perdure);
        finish(self.command(format!("restore cache.yaml {words}").trim()).arg("--dir").arg(server.dir()), true);
        server.started()
    }

    #[track_caller]
    pub fn assert_restores(&self, time: Timestamp, content: &Content, context: &str) {
        self.restored(&format!("--time {time}")).content().assert_same_as(content, context);
    }

    /// The first target's state.
    #[track_caller]
    pub fn target(&self) -> TargetState {
        wait_for("the sidecar reports on a target", || self.status()?.targets.into_iter().next())
    }

    /// Up to when every write is on the first target.
    pub fn archived_until(&self) -> Option<Timestamp> {
        self.target().shipping?.archived_until
    }

    /// Waits until the first target has every write so far.
    #[track_caller]
    pub fn wait_until_archived(&self) {
        let now = Timestamp::now();
        wait_until("the writes are archived", || self.archived_until() >= Some(now));
    }

    /// Waits until the first target's last window has reached a time.
    #[track_caller]
    pub fn wait_until_restorable(&self, time: Timestamp) -> Window {
        wait_for("a window reaches the time", || self.target().windows.pop().filter(|window| window.to >= time))
    }

    #[track_caller]
    pub fn restore_report(&self) -> RestoreReport {
        wait_for("the restore is reported", || self.status()?.restore_report)
    }

    /// The body of the answer to a GET on the sidecar's socket, if its code is 200.
    pub fn get(&self, route: &str) -> Option<String> {
        self.request("GET", route).filter(|(code, _)| *code == 200).map(|(_, body)| body)
    }

    /// The code and the body of the answer, if the sidecar gives one.
    pub fn request(&self, method: &str, route: &str) -> Option<(u16, String)> {
        let mut stream = UnixStream::connect(self.dir().join(".perdure/control.sock")).ok()?;
        stream.set_read_timeout(Some(TIMEOUT)).ok()?;
        stream.write_all(format!("{method} {route} HTTP/1.0\r\n\r\n").as_bytes()).ok()?;
        let mut answer = String::new();
        stream.read_to_string(&mut answer).ok()?;
        let (head, body) = answer.split_once("\r\n\r\n")?;
        Some((head.split(' ').nth(1)?.parse().ok()?, body.to_owned()))
    }

    pub fn metrics(&self) -> String {
        self.get(METRICS_PATH).expect("the sidecar serves metrics")
    }

    /// Waits until the status names this fault in the settings, and returns all that it names.
    #[track_caller]
    pub fn wait_for_fault(&self, words: &str) -> String {
        wait_for(words, || self.status()?.settings_error.filter(|error| error.contains(words)))
    }

    pub fn status(&self) -> Option<Status> {
        Some(serde_json::from_str(&self.get(STATUS_PATH)?).expect("the status is as the contract says"))
    }

    #[track_caller]
    pub fn wait_for_status(&self, what: &str, condition: impl Fn(&Status) -> bool) -> Status {
        wait_for(what, || self.status().filter(&condition))
    }
}
