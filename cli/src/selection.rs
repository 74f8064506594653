//! The arguments that pick a cache's archives: a manifest, and perhaps one of its targets.

use std::path::PathBuf;

use anyhow::{Result, bail};
use perdure_sidecar::ManifestFile;

#[derive(clap::Args)]
pub struct Selection {
    /// A PersistentCache, with its Secrets as further documents. A relative volume.path starts from its directory
    manifest: PathBuf,
    /// Only this one of spec.backup.targets
    #[arg(long, value_name = "NAME")]
    target: Option<String>,
    /// The cache's namespace [default: the manifest's, or else "default"]
    #[arg(short, long, value_parser = namespace)]
    namespace: Option<String>,
}

impl Selection {
    /// The manifest, and the names of at least one target.
    pub fn load(&self) -> Result<(ManifestFile, Vec<String>)> {
        let mut manifest = ManifestFile::load(&self.manifest)?;
        if let Some(namespace) = &self.namespace {
            manifest = manifest.in_namespace(namespace);
        }
        let names: Vec<_> = manifest.settings().targets.iter().map(|target| target.name.clone()).collect();
        match &self.target {
            _ if names.is_empty() => bail!("{} has no spec.backup.targets", self.manifest.display()),
            None => Ok((manifest, names)),
            Some(name) if names.contains(name) => Ok((manifest, vec![name.clone()])),
            Some(name) => bail!("there is no backup target named {name:?}; the manifest has {}", names.join(", ")),
        }
    }
}

/// For when an archive is empty, because the namespace is part of its path and a manifest often leaves it out.
pub const NAMESPACE_HINT: &str = "if the cache ran in another namespace, give --namespace";

fn namespace(text: &str) -> Result<String, &'static str> {
    let plain = text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    if plain && (1..=63).contains(&text.len()) {
        Ok(text.to_owned())
    } else {
        Err("must be at most 63 lower-case letters, digits and hyphens")
    }
}
