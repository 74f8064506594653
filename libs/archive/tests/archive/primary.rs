//! A stand-in for a primary and its sidecar, whose log and clock a test makes up.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::Timestamp;
use perdure_archive::target::Volume;
use perdure_archive::{
    Anchor, Base, Batches, CacheId, Cut, Destination, Error, LoadFrom, Occupancy, Plan, Position, Remarks, Repository,
    Shipper, Snapshot, Staged, Timeline, Wanted, occupancy,
};
use perdure_formats::aof::{BatchKind, HistoryId, Lineage, LogOffset, Mark, Reader, Seal, Start, Verdict};
use perdure_harness::encode;
use tempfile::{TempDir, tempdir};

pub const SECOND: i64 = 1000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;

/// Milliseconds after the start of Monday, 1 June 2026.
pub fn at(ms: i64) -> Timestamp {
    Timestamp::from_millisecond(1_780_272_000_000 + ms).expect("a valid time")
}

/// An archive in a directory.
pub struct Archive {
    pub repository: Repository,
    root: TempDir,
}

impl Archive {
    pub fn new() -> Self {
        let root = tempdir().expect("a temporary directory");
        Self { repository: Repository::new(Arc::new(Volume::new(root.path())), carts()), root }
    }

    pub fn root(&self) -> &Path {
        self.root.path()
    }

    /// The files below one of the cache's folders, in the order of their names.
    pub fn files(&self, folder: &str) -> Vec<PathBuf> {
        let (mut files, mut folders) = (Vec::new(), vec![self.root().join("shop/carts").join(folder)]);
        while let Some(folder) = folders.pop() {
            for path in fs::read_dir(folder).into_iter().flatten().map(|entry| entry.expect("an entry").path()) {
                if path.is_dir() { folders.push(path) } else { files.push(path) }
            }
        }
        files.sort_by_key(|path| path.file_name().map(ToOwned::to_owned));
        files
    }

    pub async fn plan(&self, wanted: Wanted<'_>) -> Plan {
        self.repository.plan(wanted).await.expect("a plan can be made").expect("there is a backup")
    }

    pub async fn commands(&self, wanted: Wanted<'_>) -> Vec<String> {
        commands(&self.repository, wanted).await.expect("the restore succeeds")
    }

    pub async fn refusal(&self, wanted: Wanted<'_>) -> String {
        commands(&self.repository, wanted).await.expect_err("the restore fails").to_string()
    }
}

pub fn carts() -> CacheId {
    CacheId { namespace: "shop".to_owned(), name: "carts".to_owned() }
}

/// Restores, and returns every command that led to the result. A base here is a list of them, and no RDB.
pub async fn commands(repository: &Repository, wanted: Wanted<'_>) -> Result<Vec<String>, Error> {
    let plan = repository.plan(wanted).await?.expect("there is a backup");
    let dir = tempdir().expect("a temporary directory");
    let staged = repository.fetch(&plan, Destination::lock(dir.path(), LoadFrom::Log)?, |_| {}).await;
    assert_eq!(occupancy(dir.path())?, Occupancy::Empty, "nothing is in sight before it is published");
    Ok(read(&staged?).0)
}

/// The commands, and the lineage that a server would find.
pub fn read(staged: &Staged) -> (Vec<String>, Option<Lineage>) {
    let log = staged.path().join("appendonlydir");
    let base = fs::read_to_string(log.join("appendonly.aof.1.base.rdb")).expect("a base");
    let mut commands: Vec<_> = base.split_terminator('|').map(str::to_owned).collect();
    let Ok(increment) = fs::File::open(log.join("appendonly.aof.1.incr.aof")) else { return (commands, None) };
    let verdict = Reader::new(increment, Start::default()).for_each(|command| {
        commands.push(command.args().map(String::from_utf8_lossy).collect::<Vec<_>>().join(" "));
    });
    let Ok(Verdict::Clean(summary)) = verdict else { panic!("{verdict:?}") };
    assert_eq!((summary.edited_until, summary.synced), (None, summary.end_offset));
    (commands, summary.lineage)
}

#[derive(Clone)]
pub struct Primary {
    pub repository: Repository,
    pub timeline: Timeline,
    pub lineage: Lineage,
    pub shipper: Shipper,
    /// Every command so far.
    pub commands: Vec<String>,
    pub log: Vec<(Seal, Vec<u8>)>,
    pub end: LogOffset,
    pub shipped: LogOffset,
}

impl Primary {
    /// A new cache. Each history's number must be its own.
    pub fn new(repository: &Repository, history: u8) -> Self {
        let (timeline, lineage) = (Timeline::from_nothing(at(0)), Lineage::root(HistoryId([history; 20])));
        let shipper = Shipper::new(timeline.clone(), lineage.clone(), std::env::temp_dir());
        let (commands, log, end) = (Vec::new(), Vec::new(), LogOffset(0));
        Self { repository: repository.clone(), timeline, lineage, shipper, commands, log, end, shipped: end }
    }

    /// Begins a new history where this log ends, on the same volume.
    pub fn restarted(&self, history: u8) -> Self {
        self.clone().continued(history, self.lineage.current().term, self.timeline.clone())
    }

    /// Another pod, with a copy of this log, wins an election.
    pub fn promoted(&self, history: u8, term: u64) -> Self {
        self.clone().continued(history, term, Timeline::from_nothing(at(0)))
    }

    pub async fn restored(repository: &Repository, wanted: Wanted<'_>, history: u8, now: i64) -> Self {
        let plan = repository.plan(wanted).await.expect("a plan can be made").expect("there is a backup");
        let dir = tempdir().expect("a temporary directory");
        let destination = Destination::lock(dir.path(), LoadFrom::Log).expect("the directory is empty");
        let staged = repository.fetch(&plan, destination, |_| {}).await.expect("the restore succeeds");
        let (timeline, (commands, lineage)) = (staged.begin_timeline(at(now)), read(&staged));
        repository.announce(&timeline).await.expect("the target answers");
        let position = timeline.parent.clone().and_then(|parent| parent.cut.position).expect("a position");
        let parent = position.history.parse().expect("a history");
        let (lineage, end) = (lineage.unwrap_or_else(|| Lineage::root(parent)), LogOffset(position.offset));
        assert_eq!(lineage.current().history, parent);
        Self { commands, lineage, end, shipped: end, ..Self::new(repository, history) }.continued(history, 0, timeline)
    }

    pub fn owned_by(mut self, owner: &str) -> Self {
        self.timeline.notes.insert(perdure_archive::OWNER_NOTE.to_owned(), owner.to_owned());
        Self { shipper: Shipper::new(self.timeline.clone(), self.lineage.clone(), std::env::temp_dir()), ..self }
    }

    fn continued(mut self, history: u8, term: u64, timeline: Timeline) -> Self {
        let parent = Some(self.lineage.current().history);
        self.lineage.apply(Mark { history: HistoryId([history; 20]), offset: self.end, term, parent });
        Self { shipper: Shipper::new(timeline.clone(), self.lineage.clone(), std::env::temp_dir()), timeline, ..self }
    }

    /// Logs one batch. `;` parts its commands.
    pub fn write(&mut self, time: i64, commands: &str) {
        let encode = |command: &str| encode(&command.split(' ').collect::<Vec<_>>());
        let payload: Vec<u8> = commands.split("; ").flat_map(encode).collect();
        let seal = Seal::new(&payload, self.end, at(time).as_millisecond() as u64, self.end, BatchKind::Commands);
        self.end += seal.len;
        self.log.push((seal, payload));
        self.commands.extend(commands.split("; ").map(str::to_owned));
    }

    /// Makes one batch of the last two, as a replica might have.
    pub fn rebatch(&mut self) {
        let ((later, second), (earlier, first)) = (self.log.pop().expect("a batch"), self.log.pop().expect("a batch"));
        let payload = [first, second].concat();
        self.log.push((Seal::new(&payload, earlier.offset, later.time_ms, earlier.offset, later.kind), payload));
    }

    pub fn batches(&self) -> Batches {
        let mut batches = self.shipper.batches(self.shipped);
        self.log.iter().try_for_each(|(seal, payload)| batches.push(seal, payload)).expect("the log has no gap");
        batches
    }

    pub async fn ship(&mut self, through: i64) {
        let (shipper, repository, batches) = (self.shipper.clone(), self.repository.clone(), self.batches());
        spawned(async move { shipper.ship(&repository, &batches, Some(at(through))).await }).await;
        self.shipped = self.end;
    }

    pub async fn write_and_ship(&mut self, time: i64, commands: &str) {
        self.write(time, commands);
        self.ship(time).await;
    }

    /// Asks the archive where to go on, as if the files began at `on_disk_from`.
    pub async fn resume(&mut self, on_disk_from: LogOffset) -> perdure_archive::Resume {
        let (repository, lineage) = (self.repository.clone(), self.lineage.clone());
        let resume = spawned(async move { repository.resume(&lineage, on_disk_from).await }).await;
        self.shipped = resume.offset.unwrap_or(self.shipped);
        resume
    }

    pub async fn back_up(&self, time: i64) -> Base {
        self.back_up_with(time, Remarks::default()).await
    }

    pub async fn back_up_with(&self, time: i64, remarks: Remarks) -> Base {
        let content = self.commands.join("|");
        let mut file = tempfile::tempfile().expect("a temporary file");
        file.write_all(content.as_bytes()).expect("it can be written");
        let position = Position { history: self.lineage.current().history.to_string(), offset: self.end.0 };
        let cut = Cut { time: at(time), position: Some(position) };
        let keys = self.commands.len() as u64;
        let snapshot = Snapshot { file: Arc::new(file), bytes: content.len() as u64, keys, cut };
        let Self { repository, timeline, lineage, .. } = self.clone();
        spawned(async move {
            repository.announce(&timeline).await?;
            repository.add_base_with(&timeline, snapshot, Some(Anchor { lineage, db: None }), remarks, |_| {}).await
        })
        .await
    }

    pub async fn merge(&self, now: i64) -> perdure_archive::Merged {
        let (shipper, repository) = (self.shipper.clone(), self.repository.clone());
        spawned(async move { shipper.merge(&repository, at(now)).await }).await
    }

    pub async fn prune(&self, retention: &perdure_archive::Retention, now: i64) -> perdure_archive::Pruned {
        let (Self { repository, timeline, lineage, .. }, retention) = (self.clone(), retention.clone());
        spawned(async move { repository.prune(&timeline, Some(&lineage), &retention, at(now)).await }).await
    }
}

/// As in the sidecar, each operation runs in a task, which needs it to be `Send`.
async fn spawned<T: Send + 'static>(operation: impl Future<Output = Result<T, Error>> + Send + 'static) -> T {
    tokio::spawn(operation).await.expect("it does not panic").expect("it succeeds")
}
