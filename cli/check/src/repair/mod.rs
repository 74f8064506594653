//! Plans the repairs. Nothing here changes a file.

mod cut;
mod edit;
mod fork;
mod manifest;
mod reseal;
mod text;

pub(crate) use cut::{fix, truncate_to};
pub(crate) use edit::{reseal, undo_flush};
use perdure_formats::manifest::Manifest;

use crate::error::Error;
use crate::inspect::InspectedPart;
use crate::layout::{Log, snapshots_in};
use crate::plan::Plan;
use crate::report;

/// Refuses a log whose list of files is unknown.
fn require_manifest(log: &Log) -> Result<(), Error> {
    let Log::Unlisted { path, error } = log else { return Ok(()) };
    let problem = report::manifest_problem(error.as_ref());
    Err(Error::Refused(format!("{}: {problem}; mend it first, perhaps with --fix", path.display())))
}

/// The refusal of a repair that damage stands in the way of.
fn damage_in_the_way(part: &InspectedPart, advice: &str) -> Error {
    Error::Refused(format!("{}; {advice}", report::part_problem(part).unwrap_or_default()))
}

/// Starts a plan that takes the data back in time, and gives the manifest as that leaves it.
///
/// The server passes over a superseded log, so the mark must go. The snapshot that superseded it is then overwritten
/// by the next save, so a copy is kept.
fn begin_going_back(log: &Log) -> Result<(Plan, Option<Manifest>), Error> {
    let mut plan = Plan::default();
    let mut manifest = if let Log::Listed { manifest, .. } = log { Some(manifest.clone()) } else { None };
    let snapshots = snapshots_in(log.data_directory())?;
    if let Some(manifest) = manifest.as_mut().filter(|manifest| manifest.superseded) {
        snapshots.iter().for_each(|snapshot| plan.keep(snapshot, "original"));
        manifest.superseded = false;
        plan.replace(log.path(), manifest.render());
        plan.notes.push(
            "the log counts again, although it had been switched off: what was written after that is only in the \
             kept RDB file"
                .to_owned(),
        );
    }
    if !snapshots.is_empty() {
        let note = "the RDB file does not go back with the log (FLUSHALL empties it too), so the server must start \
                    with `appendonly yes`";
        plan.notes.push(note.to_owned());
    }
    Ok((plan, manifest))
}
