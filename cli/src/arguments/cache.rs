//! The arguments that pick a running cache: one in a cluster, or one under `perdure run`.

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::cluster::{Cache, Sidecar};
use crate::scope::{Scope, cache_name};

#[derive(clap::Args)]
pub struct CacheChoice {
    /// A cache in the cluster [default: the namespace's only cache]
    #[arg(value_parser = cache_name)]
    cache: Option<String>,
    /// The cache that `perdure run` runs with this --dir, in place of one in a cluster
    #[arg(long, conflicts_with = "cache")]
    dir: Option<PathBuf>,
}

pub enum Found {
    Cluster(Box<Cache>),
    /// Its data directory is now the working directory.
    Local(Sidecar),
}

impl CacheChoice {
    pub async fn find(&self, scope: &Scope) -> Result<Found> {
        let Some(dir) = &self.dir else {
            return Ok(Found::Cluster(Cache::find(scope, self.cache.as_deref()).await?.into()));
        };
        scope.refuse("--dir");
        let sidecar = Sidecar::Local { dir: dir.clone() };
        std::env::set_current_dir(dir).with_context(|| sidecar.silence())?;
        Ok(Found::Local(sidecar))
    }
}
