//! Proves that an archive can be restored, by restoring it into a scratch server.
//!
//! 1. The listing shows no unusable backup and no unexplained gap in the log.
//! 2. A backup plus the log after it has the same content digest as the next backup.
//! 3. The latest state loads.
//! 4. Other objects still have their size and SHA-256.

use std::collections::BTreeSet;
use std::path::Path;

use jiff::Timestamp;
use perdure_api::contract::backups::DrillReport;
use perdure_archive::target::TargetError;
use perdure_archive::{
    Catalog, Comparison, Destination, Entry, Error as ArchiveError, LoadFrom, Plan, Repository, Segment, Stored,
    Wanted, check_log, comparison, plan,
};

use crate::RestoreError;
use crate::scratch::{Content, Scratch};

/// How much [`Depth::Recent`] reads beyond what it restores.
const RECENT_BYTES: u64 = 1 << 30;
/// A live cache may prune or merge what a drill is about to read.
const TRIES: usize = 2;

/// Which of the objects that a drill does not restore it still reads and checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// The newest, up to 1 GiB.
    Recent,
    All,
}

/// The scratch server needs as much memory as the cache, and `scratch` room for a backup and its log. Dropping this
/// ends the server and removes its files.
pub async fn run(repository: &Repository, target: &str, scratch: &Path, depth: Depth) -> DrillReport {
    let started = Timestamp::now();
    let mut tries = 0;
    let (findings, outcome) = loop {
        let mut drill = Drill { repository, scratch, findings: Vec::new(), read: BTreeSet::new() };
        tries += 1;
        match drill.run(depth).await {
            Err(RestoreError::Archive(ArchiveError::Target(TargetError::Missing { .. }))) if tries < TRIES => {}
            outcome => break (drill.findings, outcome),
        }
    };
    DrillReport {
        target: target.to_owned(),
        started,
        finished: Timestamp::now(),
        passed: outcome.is_ok(),
        summary: findings.join(" "),
        error: outcome.err().map(|error| error.to_string()),
    }
}

/// The report of a drill whose target could not be opened.
pub fn not_started(target: &str, started: Timestamp, error: impl ToString) -> DrillReport {
    let (target, error) = (target.to_owned(), Some(error.to_string()));
    DrillReport { target, started, finished: Timestamp::now(), passed: false, summary: String::new(), error }
}

struct Drill<'a> {
    repository: &'a Repository,
    scratch: &'a Path,
    /// What has passed so far, in sentences.
    findings: Vec<String>,
    /// The names of the objects that have been read.
    read: BTreeSet<String>,
}

impl Drill<'_> {
    async fn run(&mut self, depth: Depth) -> Result<(), RestoreError> {
        let catalog = self.repository.catalog().await?;
        let latest = plan(&catalog, Wanted::Latest)?.ok_or_else(|| RestoreError::Empty(catalog.location.clone()))?;
        check_log(&catalog)?;
        for (id, entry) in &catalog.backups {
            if let Entry::Unusable(reason) = entry
                && !catalog.archived.contains(id)
            {
                return Err(ArchiveError::Unusable { name: id.to_string(), reason: reason.clone() }.into());
            }
        }
        let content = self.restore(&latest).await?;
        self.findings.push(format!("Restored {} keys as of {:.3} from {}.", content.keys, latest.as_of, name(&latest)));
        match comparison(&catalog) {
            Some(pair) => {
                let known = Some(content).filter(|_| !latest.has_log() && latest.base == pair.direct.base);
                match self.compare(&pair, known).await {
                    Err(RestoreError::Archive(error)) if error.is_archived() => {
                        self.findings.push(format!("No two backups were compared, as {error}."));
                    }
                    compared => compared?,
                }
            }
            None => self.findings.push("No two backups have log between them, so none were compared.".to_owned()),
        }
        self.check_the_rest(&catalog, depth).await
    }

    /// Both sides keep their expired keys, and the log records each removal, so the time of the drill plays no part.
    async fn compare(&mut self, pair: &Comparison, direct: Option<Content>) -> Result<(), RestoreError> {
        let direct = match direct {
            Some(content) => content,
            None => self.restore(&pair.direct).await?,
        };
        let replayed = self.restore(&pair.replayed).await?;
        let (earlier, later) = (pair.replayed.base.id.to_string(), pair.direct.base.id.to_string());
        if replayed != direct {
            return Err(RestoreError::Differs {
                earlier,
                later,
                replayed: replayed.to_string(),
                direct: direct.to_string(),
            });
        }
        self.findings.push(format!("Backup {earlier} plus the log has the same content as backup {later}: {direct}."));
        Ok(())
    }

    async fn restore(&mut self, plan: &Plan) -> Result<Content, RestoreError> {
        let mut server = Scratch::start(self.scratch).await?;
        let destination = Destination::lock(&server.dir().join("restored"), LoadFrom::Log)?;
        let staged = self.repository.fetch(plan, destination, |_| {}).await?;
        self.read.insert(plan.base.rdb.object.clone());
        self.read.extend(plan.segments().map(Segment::name));
        let loaded = server.load(staged.path()).await;
        loaded.map_err(|cause| RestoreError::Unloadable { what: name(plan), cause: Box::new(cause) })?;
        let content = server.content().await?;
        // Only Perdure, which also tells the position, counts the keys at the very moment of a backup.
        if !plan.has_log() && plan.base.cut.position.is_some() && content.keys != plan.base.keys {
            return Err(RestoreError::KeyCount {
                name: plan.base.id.to_string(),
                found: content.keys,
                recorded: plan.base.keys,
            });
        }
        Ok(content)
    }

    async fn check_the_rest(&mut self, catalog: &Catalog, depth: Depth) -> Result<(), RestoreError> {
        enum Object<'a> {
            File(&'a Stored),
            Segment(&'a Segment),
        }
        let mut objects = Vec::new();
        for base in catalog.committed() {
            for file in catalog.increments.get(&base.id).into_iter().flatten().chain([&base.rdb]) {
                objects.push((base.cut.time, file.bytes, file.object.clone(), Object::File(file)));
            }
        }
        for segment in catalog.log.values().flatten().filter(|segment| !segment.is_idle()) {
            objects.push((segment.through, segment.bytes, segment.name(), Object::Segment(segment)));
        }
        objects.sort_by_key(|(time, ..)| std::cmp::Reverse(*time));

        let (total, mut checked, mut archived) = (objects.len(), 0, catalog.archived.len());
        let mut budget = if depth == Depth::All { u64::MAX } else { RECENT_BYTES };
        for (_, bytes, name, object) in objects {
            if !self.read.contains(&name) {
                let Some(left) = budget.checked_sub(bytes) else { continue };
                budget = left;
                let outcome = match object {
                    Object::File(file) => self.repository.check_file(file).await,
                    Object::Segment(segment) => self.repository.check_segment(segment).await,
                };
                match outcome {
                    // It was listed, so the cache has merged or pruned it since.
                    Err(ArchiveError::Target(TargetError::Missing { .. })) => continue,
                    Err(error) if error.is_archived() => {
                        archived += 1;
                        continue;
                    }
                    outcome => outcome?,
                }
            }
            checked += 1;
        }
        self.findings.push(format!("Checked the size and SHA-256 of {checked} of {total} objects."));
        if archived > 0 {
            self.findings.push(format!("Passed over {archived} in an archive class of storage."));
        }
        Ok(())
    }
}

pub(crate) fn name(plan: &Plan) -> String {
    match plan.segments().count() {
        0 => format!("backup {}", plan.base.id),
        1 => format!("backup {} and 1 segment", plan.base.id),
        count => format!("backup {} and {count} segments", plan.base.id),
    }
}
