//! The arguments that pick a cache's archives: a cache in a cluster or a manifest, and perhaps one of its targets.

use std::path::{Path, PathBuf};

use anyhow::Result;
use perdure_restore::ManifestFile;

use crate::cluster::Cache;
use crate::scope::{Scope, choose_targets, misuse};

#[derive(clap::Args)]
pub struct Selection {
    /// A cache in the cluster; or a file with a PersistentCache and its Secrets, whose targets are then read from here
    /// [default: the namespace's only cache]
    #[arg(value_name = "CACHE|MANIFEST")]
    subject: Option<PathBuf>,
    /// Only this one of spec.backup.targets
    #[arg(long, value_name = "NAME")]
    pub target: Option<String>,
}

impl Selection {
    /// `None` means a cache in a cluster.
    pub fn file(&self, scope: &Scope) -> Option<&Path> {
        let path = self.subject.as_deref().filter(|path| scope.cache_in(path).is_none())?;
        if scope.names_cluster() {
            misuse(format!("--context and --kubeconfig do not go with a file such as {}", path.display()));
        }
        Some(path)
    }

    /// The manifest, and the names of at least one target.
    pub fn load(&self, path: &Path, scope: &Scope) -> Result<(ManifestFile, Vec<String>)> {
        let mut manifest = ManifestFile::load(path)?;
        if let Some(namespace) = &scope.namespace {
            manifest = manifest.in_namespace(namespace);
        }
        let names = manifest.settings().targets.iter().map(|target| target.name.clone()).collect();
        Ok((manifest, choose_targets(&path.display().to_string(), names, self.target.as_deref())?))
    }

    /// The cache, and the names of at least one target.
    pub async fn find(&self, scope: &Scope) -> Result<(Cache, Vec<String>)> {
        let cache = Cache::find(scope, self.subject.as_deref().and_then(Path::to_str)).await?;
        let names = cache.choose_targets(self.target.as_deref())?;
        Ok((cache, names))
    }
}

/// For when an archive is empty, because the namespace is part of its path and a manifest often leaves it out.
pub const NAMESPACE_HINT: &str = "if the cache ran in another namespace, give --namespace";
