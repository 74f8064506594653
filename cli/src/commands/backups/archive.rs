//! Describes an archive that was read from this machine, with its timelines and what a restore would pass over.

use jiff::Timestamp;
use perdure_archive::{Catalog, Entry, Wanted, plan, windows};

use crate::arguments::selection::NAMESPACE_HINT;
use crate::output::display;

pub const NO_WINDOWS: &str = "No log goes on from a backup, so only the backups can be restored.";

pub fn describe(catalog: &Catalog) -> Vec<String> {
    if catalog.is_empty() {
        return vec![format!("No backups ({NAMESPACE_HINT}).")];
    }
    let outcome = plan(catalog, Wanted::Latest);
    let latest = outcome.as_ref().ok().and_then(Option::as_ref);
    let mut rows = vec![["BACKUP", "TIME", "KEYS", "SIZE", "TIMELINE", ""].map(String::from)];
    for (id, entry) in &catalog.backups {
        let without_record = |note: String| [id.to_string(), "-".into(), "-".into(), "-".into(), "-".into(), note];
        rows.push(match entry {
            Entry::Committed(base) => {
                let note = match latest {
                    Some(latest) if latest.base.id == *id => "latest",
                    Some(latest) if latest.passed_over.contains(id) => "passed over: started empty",
                    Some(latest) if latest.dead.contains(id) => "passed over: a failover dropped its last writes",
                    Some(latest) if latest.copies.contains(id) => "passed over: no write since its restore",
                    _ => "",
                };
                let kept = catalog.remarks.get(id).and_then(|remarks| remarks.keep).map(|keep| kept(keep.until));
                let note = [note, &kept.unwrap_or_default()].join("; ").trim_matches([';', ' ']).to_owned();
                let (time, size) = (display::time(base.cut.time), display::size(base.rdb.bytes));
                [id.to_string(), time, base.keys.to_string(), size, base.timeline.to_string(), note]
            }
            Entry::Uncommitted => without_record("unfinished".to_owned()),
            Entry::Unusable(reason) => without_record(format!("unusable: {reason}")),
        });
    }
    let origins = catalog.timelines.values().map(|timeline| match &timeline.parent {
        Some(parent) => {
            let time = display::time(parent.cut.time);
            format!("Timeline {} goes on from {} as of {time}.", timeline.id, parent.timeline)
        }
        None => format!("Timeline {} has no parent.", timeline.id),
    });
    let verdict = match &outcome {
        Ok(latest) => latest.as_ref().map(|plan| format!("The latest state is that of {}.", display::time(plan.as_of))),
        Err(error) => Some(format!("The latest state cannot be restored: {error}")),
    };
    display::table(&rows).into_iter().chain(origins).chain(describe_windows(catalog)).chain(verdict).collect()
}

/// Of a backup on demand.
pub fn kept(until: Option<Timestamp>) -> String {
    format!("kept until {}", until.map_or("deleted".to_owned(), display::time))
}

fn describe_windows(catalog: &Catalog) -> Vec<String> {
    let windows = windows(catalog);
    if windows.is_empty() {
        return vec![NO_WINDOWS.to_owned()];
    }
    let mut rows = vec![["RESTORABLE FROM", "TO", "TIMELINE", ""].map(String::from)];
    for window in windows {
        let note = if window.current { "" } else { "does not lead to the latest" };
        rows.push([display::time(window.from), display::time(window.to), window.timeline.to_string(), note.to_owned()]);
    }
    display::table(&rows)
}
