//! A manifest on this machine, and the targets that it names.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use perdure_api::contract::settings::Settings;
use perdure_api::{Manifest, SecretData};
use perdure_archive::Repository;
use perdure_formats::text;
use perdure_runtime::file::FileError;

use crate::targets::Resolver;
use crate::{RestoreError, targets};

/// More than the API server takes in one request.
const MAX_BYTES: u64 = 4 << 20;

pub struct ManifestFile {
    /// Absolute. A relative `volume.path` starts from its directory, whatever the command or the working directory.
    path: PathBuf,
    manifest: Manifest,
}

impl ManifestFile {
    pub fn load(path: &Path) -> Result<Self, RestoreError> {
        Self::parse(path, &Self::read(path)?)
    }

    pub fn read(path: &Path) -> Result<Vec<u8>, RestoreError> {
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
        if read.map_err(FileError::of("read", path))? as u64 > MAX_BYTES {
            return Err(RestoreError::input(path, format!("a manifest has at most {MAX_BYTES} bytes")));
        }
        Ok(bytes)
    }

    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self, RestoreError> {
        // Comments may be in any encoding.
        let manifest = Manifest::parse(&String::from_utf8_lossy(&text::decode(bytes)));
        let manifest = manifest.map_err(|error| RestoreError::input(path, error))?;
        Ok(Self { path: std::path::absolute(path).map_err(FileError::of("find", path))?, manifest })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn settings(&self) -> &Settings {
        &self.manifest.cache.settings
    }

    /// As if the manifest had been applied with `kubectl --namespace`.
    pub fn in_namespace(mut self, namespace: &str) -> Self {
        self.manifest.cache.settings.cache.namespace = namespace.to_owned();
        self
    }

    pub fn password(&self) -> Result<Option<String>, RestoreError> {
        let password = self.manifest.password().map_err(|error| RestoreError::input(&self.path, error))?;
        if password.is_some_and(|password| password.contains(char::REPLACEMENT_CHARACTER)) {
            return Err(RestoreError::input(&self.path, "the password is not UTF-8; save the file as UTF-8"));
        }
        Ok(password.map(str::to_owned))
    }

    /// The cache's archive in one of its targets.
    pub async fn open(&self, target: &str) -> Result<Repository, RestoreError> {
        let found = self.settings().target(target).ok_or_else(|| RestoreError::NoSuchTarget(target.to_owned()))?;
        targets::open_target(&self.settings().cache, found, self).await
    }

    pub fn resolve(&self, path: &Path) -> PathBuf {
        self.path.with_file_name("").join(path).components().collect()
    }
}

#[async_trait]
impl Resolver for ManifestFile {
    async fn secret(&self, name: &str) -> Result<SecretData, RestoreError> {
        self.manifest.secrets.get(name).cloned().ok_or_else(|| RestoreError::Secret {
            name: name.to_owned(),
            problem: format!("is not in {}; add it as a further document", self.path.display()),
        })
    }

    fn claim(&self, name: &str) -> Result<PathBuf, RestoreError> {
        Err(RestoreError::OutOfReach(format!(
            "claim {name} is out of reach without a cluster; give volume.path instead"
        )))
    }

    fn directory(&self, path: &Path) -> Result<PathBuf, RestoreError> {
        Ok(self.resolve(path))
    }
}
