//! `perdure delete-backup`: removes one backup from a target.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use perdure_restore::ManifestFile;

use crate::arguments::selection::NAMESPACE_HINT;
use crate::output::display::say;
use crate::scope::{Scope, choose_targets, misuse};

const EXAMPLES: &str = "Examples:
  perdure delete-backup cache.yaml 00000007-20261221T100000Z-c04be7d1 --target offsite";

/// Remove a backup from its target for good, unless the latest state is restored from it
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A file with a PersistentCache and its Secrets
    manifest: PathBuf,
    /// The backup's name, as `perdure backups` lists it
    backup: String,
    /// Only look on this one of spec.backup.targets
    #[arg(long, value_name = "NAME")]
    target: Option<String>,
}

pub async fn run(args: Args, scope: &Scope) -> Result<()> {
    if scope.names_cluster() {
        misuse(format!("--context and --kubeconfig do not go with a file such as {}", args.manifest.display()));
    }
    let mut manifest = ManifestFile::load(&args.manifest)?;
    if let Some(namespace) = &scope.namespace {
        manifest = manifest.in_namespace(namespace);
    }
    let names = manifest.settings().targets.iter().map(|target| target.name.clone()).collect();
    let mut was_found = false;
    for name in choose_targets(&args.manifest.display().to_string(), names, args.target.as_deref())? {
        match manifest.open(&name).await?.delete_backup(&args.backup).await {
            Err(perdure_archive::Error::NoSuchBackup { .. }) => continue,
            outcome => outcome.with_context(|| format!("target {name}"))?,
        }
        was_found = true;
        say(format!("Deleted backup {} from target {name}.", args.backup))?;
    }
    ensure!(was_found, "no target holds a backup named {:?} ({NAMESPACE_HINT})", args.backup);
    Ok(())
}
