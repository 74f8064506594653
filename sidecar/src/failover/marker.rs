//! What a volume remembers of its member: whether its data can be trusted, and under which conditions.
//!
//! It is `.perdure/member.json` in the data directory, so it goes when the data goes. Pod 0 with data and without
//! one has been a sole instance.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Mutex};

use perdure_archive::{Occupancy, PRIVATE_DIR, make_private_dir, occupancy};
use perdure_election::{Member, Members, RunId, Standing};
use perdure_runtime::file::{self, FileError};
use serde::{Deserialize, Serialize};

use super::lock;
use crate::Error;

const FILE_NAME: &str = "member.json";

/// Changes when the machine starts, and when the volume moves to another.
static BOOT: LazyLock<Option<String>> =
    LazyLock::new(|| std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok().map(|id| id.trim().to_owned()));

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Marker {
    /// `NAMESPACE/NAME`. Not the resource's uid, since a cache that is deleted and applied again keeps its volumes.
    pub cache: String,
    pub standing: Standing,
    pub whole: Whole,
    /// As the Lease last named them, for an election under a new Lease.
    pub members: Members,
    /// For [`Standing::Seed`]: the term whose election had found no volume to go on from.
    pub seeded_after: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub import: Option<Import>,
}

/// For how long data that is [`Standing::Whole`] stays so.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Whole {
    /// Every write that was reported as logged is synced.
    #[default]
    Always,
    /// Some may be only in the kernel's memory. Version 0.1.0 wrote this.
    DuringBoot(String),
    /// Some may be only in this server's memory, or in the kernel's, where a failing volume loses them.
    DuringRun(RunId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Import {
    Begun,
    /// The source's snapshot has been loaded once.
    Copied,
    /// The cut-over is decided, but the server may still follow the source.
    Done,
    /// The server takes writes.
    Released,
}

impl Marker {
    /// The standing of a server process that found a log of this term.
    fn judge(&self, cache: &str, boot: Option<&str>, run: RunId, term: u64) -> Standing {
        match (self.standing, &self.whole) {
            (Standing::Sole, _) => Standing::Sole,
            _ if self.cache != cache => Standing::Foreign,
            (Standing::Whole, Whole::DuringRun(then)) if *then != run => Standing::Unsynced,
            (Standing::Whole, Whole::DuringBoot(then)) if Some(then.as_str()) != boot => Standing::Unsynced,
            // Someone has removed or replaced the files, and left this one.
            (Standing::Whole, _) if term == 0 => Standing::Lost,
            (standing, _) => standing,
        }
    }
}

pub struct MarkerFile {
    dir: PathBuf,
    cache: String,
    content: Arc<Mutex<Marker>>,
    /// Held for a whole change, so that reading never waits for the disk.
    writing: Arc<tokio::sync::Mutex<()>>,
}

impl MarkerFile {
    /// One that cannot be read counts as a lost volume, which is safe. So does a missing one, unless there is data.
    pub fn open(dir: &Path, cache: String, me: Member) -> Self {
        let has_data = || matches!(occupancy(dir), Ok(Occupancy::Data(_)));
        let lost = Marker { cache: cache.clone(), ..Marker::default() };
        let mut marker = match std::fs::read(dir.join(PRIVATE_DIR).join(FILE_NAME)) {
            Ok(json) => serde_json::from_slice(&json).unwrap_or(lost),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound && has_data() => {
                Marker { standing: Standing::Sole, ..lost }
            }
            Err(_) => lost,
        };
        if marker.standing == Standing::Sole && me != Member::FIRST {
            (marker.standing, marker.import) = (Standing::Lost, None);
        }
        Self { dir: dir.to_owned(), cache, content: Arc::new(Mutex::new(marker)), writing: Default::default() }
    }

    pub fn cache(&self) -> String {
        self.cache.clone()
    }

    pub fn get(&self) -> Marker {
        lock(&self.content).clone()
    }

    pub fn standing(&self, run: RunId, term: u64) -> Standing {
        lock(&self.content).judge(&self.cache, BOOT.as_deref(), run, term)
    }

    /// The change counts once it is durable. Once begun it goes through, even if the call is cancelled.
    pub async fn change(&self, edit: impl FnOnce(&mut Marker)) -> Result<(), Error> {
        let writing = self.writing.clone().lock_owned().await;
        let mut marker = Marker { cache: self.cache(), ..self.get() };
        edit(&mut marker);
        let json = serde_json::to_vec_pretty(&marker).expect("a marker holds only text and numbers");
        let (dir, content) = (self.dir.clone(), self.content.clone());
        let write = move || {
            let _writing = writing;
            file::replace(&make_private_dir(&dir)?.join(FILE_NAME), &json)?;
            *lock(&content) = marker;
            Ok(())
        };
        tokio::task::spawn_blocking(write).await.map_err(|error| FileError::of("write", &self.dir)(error.into()))?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vote_outlives_only_what_the_data_outlives() {
        let judge = |whole: Whole, boot, run| {
            let marker = Marker { cache: "shop/carts".into(), standing: Standing::Whole, whole, ..Marker::default() };
            marker.judge("shop/carts", Some(boot), RunId(run), 3)
        };
        assert_eq!(judge(Whole::Always, "later", 2), Standing::Whole);
        assert_eq!(judge(Whole::DuringBoot("first".into()), "first", 2), Standing::Whole);
        assert_eq!(judge(Whole::DuringBoot("first".into()), "later", 2), Standing::Unsynced);
        assert_eq!(judge(Whole::DuringRun(RunId(1)), "first", 1), Standing::Whole);
        assert_eq!(judge(Whole::DuringRun(RunId(1)), "first", 2), Standing::Unsynced);
    }

    #[tokio::test]
    async fn a_volume_that_is_new_wiped_garbled_or_anothers_has_no_vote() {
        let dir = tempfile::tempdir().unwrap();
        let second = Member::try_from(1).unwrap();
        let open = |cache: &str, me| MarkerFile::open(dir.path(), cache.to_owned(), me);
        assert_eq!(open("shop/carts", Member::FIRST).standing(RunId(1), 0), Standing::Lost);
        std::fs::write(dir.path().join("dump.rdb"), "").unwrap();
        assert_eq!(open("shop/carts", Member::FIRST).standing(RunId(1), 0), Standing::Sole);
        assert_eq!(open("shop/carts", second).standing(RunId(1), 0), Standing::Lost);

        open("shop/carts", second).change(|marker| marker.standing = Standing::Whole).await.unwrap();
        assert_eq!(open("shop/carts", second).standing(RunId(1), 3), Standing::Whole);
        assert_eq!(open("shop/carts", second).standing(RunId(1), 0), Standing::Lost);
        assert_eq!(open("shop/other", second).standing(RunId(1), 3), Standing::Foreign);

        std::fs::write(dir.path().join(PRIVATE_DIR).join(FILE_NAME), "{").unwrap();
        assert_eq!(open("shop/carts", Member::FIRST).standing(RunId(1), 3), Standing::Lost);
    }
}
