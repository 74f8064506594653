//! The checker can fail: without any one of the server's syncs, it finds a broken promise.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use crate::disk::Site;
use crate::life::{self, Plan, Tally};
use crate::{RETAINED_MEMORY, resync};

/// What syncs, itself or through a `#[track_caller]` function.
const CALLS: [&str; 4] = [".sync(", ".sync_dir(", ".sync_names(", ".write_synced("];
/// This one paces a large snapshot, whose last sync is what makes it durable.
const FOR_PACING: (&str, &str) = ("snapshot/file.rs", "self.file.sync()?;");
const MAX_RUNS: u64 = 3000;

/// Adds the calls under a path, but for those whose function passes its own caller on.
fn find_sites(path: &Path, sites: &mut BTreeSet<(String, u32)>) {
    if let Ok(entries) = fs::read_dir(path) {
        return entries.for_each(|entry| find_sites(&entry.expect("a source file").path(), sites));
    }
    let (mut is_tracking, mut previous) = (false, "");
    for (line, number) in fs::read_to_string(path).expect("a source file").lines().map(str::trim).zip(1..) {
        if line.split(' ').take(2).any(|word| word == "fn") {
            is_tracking = previous == "#[track_caller]";
        }
        let is_for_pacing = path.ends_with(FOR_PACING.0) && line == FOR_PACING.1;
        if !is_tracking && !is_for_pacing && CALLS.iter().any(|call| line.contains(call)) {
            sites.insert((format!("server/{}", path.display()), number));
        }
        previous = line;
    }
}

/// A server's life, and then a replica's full sync.
fn run(plan: Plan, tally: &mut Tally) -> Result<(), String> {
    life::run(plan, tally).and_then(|()| resync::run(plan, tally))
}

fn sites_in_runs(count: usize) -> BTreeSet<Site> {
    let mut tally = Tally::default();
    for seed in 0..MAX_RUNS {
        // No sync comes from this site, so none is skipped and no time goes into power cuts.
        run(Plan { seed, skipped_site: Some(("", 0)), is_traced: false }, &mut tally).expect("a good run");
        if tally.sites.len() >= count {
            break;
        }
    }
    tally.sites
}

/// Returns whether some run fails without the site's syncs.
fn is_missed(site: Site) -> bool {
    let run = |seed, skipped_site| run(Plan { seed, skipped_site, is_traced: false }, &mut Tally::default());
    let found = (0..MAX_RUNS).find_map(|seed| Some((seed, run(seed, Some(site)).err()?)));
    let Some((seed, violation)) = found else { return false };
    assert_eq!(run(seed, None), Ok(()), "seed {seed} fails with all syncs in place");
    println!("without {}:{}, seed {seed}: {violation:.200}", site.0, site.1);
    true
}

#[test]
fn the_removal_of_any_sync_is_caught() {
    let _shared = RETAINED_MEMORY.read();
    let mut in_source = BTreeSet::new();
    find_sites(Path::new("persistence/src"), &mut in_source);
    let sites = sites_in_runs(in_source.len());
    assert_eq!(sites.iter().map(|&(file, line)| (file.to_owned(), line)).collect::<BTreeSet<_>>(), in_source);
    let unmissed: Vec<_> = sites.into_iter().filter(|&site| !is_missed(site)).collect();
    assert_eq!(unmissed, [], "these syncs are redundant, or the checker lacks the promise that they keep");
}
