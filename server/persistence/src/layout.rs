//! Where the data files are.

use std::path::PathBuf;

use perdure_formats::manifest;

use crate::settings::Settings;

#[derive(Clone, PartialEq, Eq)]
pub struct Layout {
    pub dir: PathBuf,
    pub rdb: PathBuf,
    pub aof_dir: PathBuf,
    /// What the names of the log's files start with.
    pub prefix: String,
}

impl Layout {
    pub fn of(settings: &Settings) -> Self {
        Self {
            dir: settings.dir.clone(),
            rdb: settings.dir.join(&settings.rdb_name),
            aof_dir: settings.dir.join(&settings.aof_dir_name),
            prefix: settings.aof_name.clone(),
        }
    }

    pub fn part(&self, name: &str) -> PathBuf {
        self.aof_dir.join(name)
    }

    pub fn manifest(&self) -> PathBuf {
        self.part(&manifest::manifest_name(&self.prefix))
    }

    pub fn temp_manifest(&self) -> PathBuf {
        self.part(&manifest::temp_manifest_name(&self.prefix))
    }

    pub fn temp_base(&self) -> PathBuf {
        self.part(&format!("temp-{}.base", self.prefix))
    }

    pub fn temp_increment(&self) -> PathBuf {
        self.part(&format!("temp-{}.incr", self.prefix))
    }

    pub fn temp_rdb(&self) -> PathBuf {
        self.dir.join("temp-snapshot.rdb")
    }

    pub fn temp_download(&self, id: u64) -> PathBuf {
        self.dir.join(format!("temp-sync-{id}.rdb"))
    }

    pub fn reserve(&self) -> PathBuf {
        self.dir.join("disk-reserve")
    }

    /// The single file that Redis 6 and older keep their log in.
    pub fn legacy_log(&self) -> PathBuf {
        self.dir.join(&self.prefix)
    }
}

/// Whether `PERDURE SNAPSHOT` may write a file of this name, and a start may remove it.
pub fn is_export_name(name: &str) -> bool {
    let id = name.strip_prefix("export-").and_then(|rest| rest.strip_suffix(".rdb")).unwrap_or_default();
    (1..=128).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

pub fn is_download_name(name: &str) -> bool {
    name.strip_prefix("temp-sync-")
        .and_then(|rest| rest.strip_suffix(".rdb"))
        .is_some_and(|id| id.parse::<u64>().is_ok())
}
