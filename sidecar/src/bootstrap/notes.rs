//! What a timeline notes about its cache, so that the archive remembers it when the volumes and the status are gone.

use std::collections::BTreeMap;

use perdure_api::contract::settings::Settings;
use perdure_archive::{CHOSEN_NOTE, OWNER_NOTE, Timeline};
use sha2::{Digest, Sha256};

use crate::inputs::Site;

pub type Notes = BTreeMap<String, String>;

/// The [chosen restore](Settings::chosen_restore) that has been applied to the cache.
const BOOTSTRAP_NOTE: &str = "bootstrap";

/// Tells this cache from another of its name: its uid or, without a cluster, a digest of its directory's path.
pub fn owner(site: &Site, settings: &Settings) -> String {
    settings.cache.uid.clone().filter(|_| site.pod.is_some()).unwrap_or_else(|| {
        let path = site.data_dir.canonicalize().unwrap_or_else(|_| site.data_dir.clone());
        let digest = Sha256::digest(path.as_os_str().as_encoded_bytes());
        digest[..8].iter().map(|byte| format!("{byte:02x}")).collect()
    })
}

pub fn of(owner: &str, applied: Option<String>) -> Notes {
    let applied = applied.map(|choice| (BOOTSTRAP_NOTE.to_owned(), choice));
    [(OWNER_NOTE.to_owned(), owner.to_owned())].into_iter().chain(applied).collect()
}

pub fn applied_restore(timeline: &Timeline) -> Option<&String> {
    timeline.notes.get(BOOTSTRAP_NOTE)
}

/// Whether a timeline began with a bootstrap that asked for anything but the cache's own latest.
pub fn chose(timeline: &Timeline) -> bool {
    timeline.notes.contains_key(CHOSEN_NOTE)
}
