//! `--fix` for a manifest that is missing or damaged, where the files leave no doubt about what it said.

use std::fs;
use std::path::Path;

use perdure_formats::aof::Header;
use perdure_formats::manifest::{Entry, Manifest, is_part_name};
use perdure_formats::text;

use crate::error::{At, Error};
use crate::inspect::inspect_part;
use crate::layout::{Part, Role, entries, name_of, parent_of, prefix_of};
use crate::plan::Plan;

pub(super) fn mend(path: &Path) -> Result<Plan, Error> {
    let old = if path.exists() { fs::read(path).at("read", path)? } else { Vec::new() };
    let (bases, increments) = parts_on_disk(path)?;
    let accounts_for_all =
        |manifest: &Manifest| bases.iter().chain(&increments).all(|entry| manifest.lists(&entry.name));
    let tidied = tidied(&old).filter(accounts_for_all);
    let is_rebuilt = tidied.is_none();
    let Some(manifest) = (if is_rebuilt { rebuilt(path, &bases, &increments)? } else { tidied }) else {
        let found: Vec<_> = bases.iter().chain(&increments).map(|entry| entry.name.as_str()).collect();
        return Err(Error::Refused(format!(
            "the files beside {} ({}) do not settle what it listed. Write it by hand: `file NAME seq N type b` for \
             the newest base, then `file NAME seq N type i` for each increment begun since, oldest first",
            path.display(),
            if found.is_empty() { "none".to_owned() } else { found.join(", ") }
        )));
    };
    let mut plan = Plan::default();
    plan.replace(path, manifest.render());
    let names: Vec<_> = manifest.files().map(|entry| entry.name.as_str()).collect();
    plan.notes.push(format!("list {} in the manifest", names.join(", ")));
    if is_rebuilt {
        plan.notes.push("make the log count: if it had been switched off, the RDB file is newer than it".to_owned());
    }
    Ok(plan)
}

/// The newest base, and the increments that it does not already contain. Both lists are in order.
fn rebuilt(path: &Path, bases: &[Entry], increments: &[Entry]) -> Result<Option<Manifest>, Error> {
    let Some(base) = bases.last() else { return Ok(None) };
    let inspect =
        |entry: &Entry, role| inspect_part(&Part { path: path.with_file_name(&entry.name), role }, None, |_| Ok(()));
    let cut = inspect(base, Role::Base)?.snapshot.and_then(|snapshot| snapshot.history.zip(snapshot.offset));
    let mut headers = Vec::new();
    for increment in increments {
        headers.push(inspect(increment, Role::Increment)?.verdict().and_then(|verdict| verdict.summary().header));
    }
    let continues_base =
        |header: &Option<Header>| cut.is_some() && header.map(|header| (header.history, header.offset)) == cut;
    let first = match (headers.iter().position(continues_base), &headers[..]) {
        (Some(first), _) => first,
        // The increment is of the base's history, but starts elsewhere.
        (None, [Some(header)]) if cut.is_some_and(|(history, _)| history == header.history) => return Ok(None),
        // Files that say nothing of their offsets belong together only if there are no others.
        (None, [_]) if bases.len() == 1 => 0,
        _ => return Ok(None),
    };
    Ok(Some(Manifest { base: Some(base.clone()), increments: increments[first..].to_vec(), ..Manifest::default() }))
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
    let mut parts: Vec<_> = parts.collect();
    parts.sort_by_key(|entry| entry.seq);
    Ok(parts.into_iter().partition(|entry| !entry.name.ends_with(".incr.aof")))
}
