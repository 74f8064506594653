//! `perdure backups`: lists what targets hold.

mod archive;
mod timeline;

use std::path::Path;

use anyhow::{Result, ensure};
use futures::future::join_all;
use jiff::Timestamp;
use perdure_api::contract::backups::TargetCatalog;
use perdure_archive::Catalog;
use perdure_restore::ManifestFile;

use crate::arguments::selection::Selection;
use crate::output::display;
use crate::output::structured::Output;
use crate::scope::Scope;

const EXAMPLES: &str = "Examples:
  kubectl perdure backups carts
  perdure backups cache.yaml --target offsite -o json";

/// List the backups that a cache's targets hold, and the times that can be restored
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    output: Output,
}

/// A target's content for programs, and for people.
type Listing = (TargetCatalog, Vec<String>);

pub async fn run(args: Args, scope: &Scope) -> Result<()> {
    let listings = match args.selection.file(scope) {
        Some(path) => read_here(&args.selection, path, scope).await?,
        None => ask_pods(&args.selection, scope).await?,
    };
    let (mut catalogs, mut lines, mut failures) = (Vec::new(), Vec::new(), Vec::new());
    for (catalog, description) in listings {
        match &catalog.error {
            Some(error) => failures.push(format!("target {}: {error}", catalog.name)),
            None => {
                lines.push(format!("Target {}: {}", catalog.name, catalog.location));
                let picture = timeline::draw(&catalog, Timestamp::now());
                lines.extend(picture.iter().chain(&description).map(|line| format!("  {line}")));
            }
        }
        catalogs.push(catalog);
    }
    args.output.print(&catalogs, lines)?;
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}

async fn read_here(selection: &Selection, path: &Path, scope: &Scope) -> Result<Vec<Listing>> {
    let (manifest, names) = selection.load(path, scope)?;
    let catalogs = join_all(names.iter().map(|name| read(&manifest, name))).await;
    let listing = |(name, catalog): (String, Result<Catalog>)| match catalog {
        Ok(catalog) => (perdure_restore::catalog::list(&name, &catalog), archive::describe(&catalog)),
        Err(error) => (TargetCatalog { name, error: Some(error.to_string()), ..TargetCatalog::default() }, Vec::new()),
    };
    Ok(names.into_iter().zip(catalogs).map(listing).collect())
}

async fn read(manifest: &ManifestFile, target: &str) -> Result<Catalog> {
    Ok(manifest.open(target).await?.catalog().await?)
}

async fn ask_pods(selection: &Selection, scope: &Scope) -> Result<Vec<Listing>> {
    let (cache, _) = selection.find(scope).await?;
    let catalogs = cache.catalogs(&cache.instances().await?, selection.target.as_deref()).await?;
    Ok(catalogs.into_iter().map(|catalog| (catalog.clone(), describe(&catalog))).collect())
}

fn describe(catalog: &TargetCatalog) -> Vec<String> {
    let unusable = catalog.unusable.iter().map(|text| format!("Unusable: {text}"));
    if catalog.backups.is_empty() {
        return unusable.chain(["No backups.".to_owned()]).collect();
    }
    let mut backups = vec![["BACKUP", "TIME", "KEYS", "SIZE", ""].map(String::from)];
    backups.extend(catalog.backups.iter().map(|backup| {
        let summary = &backup.summary;
        let kept = backup.kept.map(|kept| archive::kept(kept.until)).unwrap_or_default();
        [summary.id.clone(), display::time(summary.time), backup.keys.to_string(), display::size(summary.bytes), kept]
    }));
    let mut windows = vec![["RESTORABLE FROM", "TO"].map(String::from)];
    windows.extend(catalog.windows.iter().map(|window| [window.from, window.to].map(display::time)));
    let windows = if catalog.windows.is_empty() { vec![archive::NO_WINDOWS.into()] } else { display::table(&windows) };
    display::table(&backups).into_iter().chain(unusable).chain(windows).collect()
}
