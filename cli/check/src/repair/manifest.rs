//! `--fix` for a manifest that is missing or damaged, where the files leave no doubt about what it said.

use std::fs;
use std::path::Path;

use perdure_formats::manifest::{Entry, Manifest, is_part_name};
use perdure_formats::text;

use crate::error::{At, Error};
use crate::layout::{entries, name_of, parent_of, prefix_of};
use crate::plan::Plan;

pub(super) fn mend(path: &Path) -> Result<Plan, Error> {
    let old = if path.exists() { fs::read(path).at("read", path)? } else { Vec::new() };
    let (bases, increments) = parts_on_disk(path)?;
    let accounts_for_all =
        |manifest: &Manifest| bases.iter().chain(&increments).all(|entry| manifest.lists(&entry.name));
    let manifest = match (tidied(&old).filter(accounts_for_all), &bases[..], &increments[..]) {
        (Some(manifest), ..) => manifest,
        // With more files, nothing says which increments the base already contains.
        (None, [base], [increment]) => {
            Manifest { base: Some(base.clone()), increments: vec![increment.clone()], ..Manifest::default() }
        }
        _ => {
            let found: Vec<_> = bases.iter().chain(&increments).map(|entry| entry.name.as_str()).collect();
            return Err(Error::Refused(format!(
                "the files beside {} ({}) do not settle what it listed. Write it by hand: `file NAME seq N type b` \
                 for the newest base, then `file NAME seq N type i` for each increment begun since, oldest first",
                path.display(),
                if found.is_empty() { "none".to_owned() } else { found.join(", ") }
            )));
        }
    };
    let mut plan = Plan::default();
    plan.replace(path, manifest.render());
    let names: Vec<_> = manifest.files().map(|entry| entry.name.as_str()).collect();
    plan.notes.push(format!("list {} in the manifest", names.join(", ")));
    Ok(plan)
}

/// The manifest without blank lines and with its last newline, if nothing else was wrong.
fn tidied(old: &[u8]) -> Option<Manifest> {
    let text = text::decode(old);
    let lines = text.split(|&byte| byte == b'\n').filter(|line| !line.trim_ascii().is_empty());
    Manifest::parse(&lines.flat_map(|line| [line, b"\n"].concat()).collect::<Vec<u8>>()).ok()
}

/// The bases and the increments that are named after the manifest.
fn parts_on_disk(manifest: &Path) -> Result<(Vec<Entry>, Vec<Entry>), Error> {
    let prefix = prefix_of(manifest);
    let files = entries(parent_of(manifest))?;
    let parts = files.iter().map(|path| name_of(path)).filter_map(|name| {
        // An upgraded single file keeps its name, as the first base.
        let seq = if name == prefix {
            1
        } else {
            name.rsplit('.').nth(2).filter(|_| is_part_name(prefix, name))?.parse().ok()?
        };
        Some(Entry { name: name.to_owned(), seq })
    });
    Ok(parts.partition(|entry| !entry.name.ends_with(".incr.aof")))
}
