//! What an archive holds, as the status and the CLI report it.

use perdure_api::contract::backups::{BackupSummary, Kept, ListedBackup, TargetCatalog, Window};
use perdure_archive::{Base, Catalog, Entry};

pub fn list(target: &str, catalog: &Catalog) -> TargetCatalog {
    let (name, location, windows) = (target.to_owned(), catalog.location.clone(), windows(catalog));
    let mut listed = TargetCatalog { name, location, windows, ..TargetCatalog::default() };
    for (id, entry) in &catalog.backups {
        match entry {
            Entry::Committed(base) => listed.backups.push(ListedBackup {
                summary: summary(base),
                keys: base.keys,
                timeline: base.timeline.to_string(),
                kept: catalog.remarks.get(id).and_then(|remarks| remarks.keep).map(|keep| Kept { until: keep.until }),
            }),
            Entry::Unusable(reason) => listed.unusable.push(format!("{id}: {reason}")),
            Entry::Uncommitted => {}
        }
    }
    listed
}

pub fn windows(catalog: &Catalog) -> Vec<Window> {
    perdure_archive::windows(catalog).iter().map(|window| Window { from: window.from, to: window.to }).collect()
}

pub fn summary(base: &Base) -> BackupSummary {
    BackupSummary { id: base.id.to_string(), time: base.cut.time, bytes: base.rdb.bytes }
}
