//! Decides what an empty volume means, from the settings and from what is remembered of the cache.
//!
//! A cluster remembers in the cache's status that it has held data. The archive remembers more, and for longer: each
//! timeline notes the bootstrap that the cache lived under and, without a cluster, the directory that it lived in.

use std::collections::BTreeMap;
use std::path::Path;

use perdure_api::contract::settings::{Identity, Restore, Settings};
use perdure_archive::{Timeline, Wanted};
use sha2::{Digest, Sha256};

pub type Notes = BTreeMap<String, String>;

/// The bootstrap in force, if it asks for anything but the cache's own latest.
const BOOTSTRAP: &str = "bootstrap";
/// A digest of the data directory's path.
const HOME: &str = "home";
/// Present on the one timeline that such a bootstrap began.
pub const CHOSEN: &str = "chosen";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Course<'a> {
    Start,
    Bootstrap(&'a Restore),
    /// Restore the latest from the cache's own targets.
    Recover,
}

/// What is known of earlier lives, apart from the settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Memory {
    /// The cache has run under this very bootstrap.
    pub applied: bool,
    /// The cache has run in this directory.
    pub lived_here: bool,
}

impl Memory {
    pub fn learn(&mut self, timeline: &Timeline, notes: &Notes) {
        let shares = |name| notes.get(name).is_some_and(|note| timeline.notes.get(name) == Some(note));
        self.applied |= shares(BOOTSTRAP);
        self.lived_here |= shares(HOME);
    }
}

pub fn course(settings: &Settings, memory: Memory) -> Course<'_> {
    match &settings.restore {
        _ if settings.has_held_data => Course::Recover,
        // Without a cluster, this is how a user goes back in time: set the time, empty the directory, start.
        Some(wish) if choice(settings).is_some() && !memory.applied => Course::Bootstrap(wish),
        _ if memory.applied || memory.lived_here => Course::Recover,
        Some(wish) => Course::Bootstrap(wish),
        None => Course::Start,
    }
}

/// The notes for a timeline that begins now. `home` is the data directory, without a cluster.
pub fn notes(settings: &Settings, home: Option<&Path>) -> Notes {
    let digest = |path: &Path| {
        let digest = Sha256::digest(path.as_os_str().as_encoded_bytes());
        digest[..8].iter().map(|byte| format!("{byte:02x}")).collect()
    };
    let notes = [(BOOTSTRAP, choice(settings)), (HOME, home.map(digest))];
    notes.into_iter().filter_map(|(name, note)| Some((name.to_owned(), note?))).collect()
}

/// Only the notes that hold whatever the settings are.
pub fn lasting(mut notes: Notes) -> Notes {
    notes.remove(BOOTSTRAP);
    notes
}

/// What the bootstrap asks for, in words, unless that is the cache's own latest. Which target it names plays no part.
pub fn choice(settings: &Settings) -> Option<String> {
    let wish = settings.restore.as_ref()?;
    let from = origin(&settings.cache, wish);
    let what = match wanted(wish) {
        Wanted::Latest if from == settings.cache => return None,
        Wanted::Latest | Wanted::LatestOf(_) => "the latest".to_owned(),
        Wanted::Named(name) => format!("backup {name}"),
        Wanted::Time(time) => format!("{time:.3}"),
        Wanted::BeforeLastFlush => "the moment before the last flush".to_owned(),
    };
    Some(format!("{what} of {}/{}", from.namespace, from.name))
}

pub fn wanted(wish: &Restore) -> Wanted<'_> {
    match (&wish.backup, wish.time) {
        (Some(name), _) => Wanted::Named(name),
        (None, Some(time)) => Wanted::Time(time),
        (None, None) if wish.before_last_flush => Wanted::BeforeLastFlush,
        (None, None) => Wanted::Latest,
    }
}

/// Whose archive a bootstrap reads.
pub fn origin(cache: &Identity, wish: &Restore) -> Identity {
    Identity {
        namespace: wish.namespace.as_ref().unwrap_or(&cache.namespace).clone(),
        name: wish.cache.as_ref().unwrap_or(&cache.name).clone(),
        uid: cache.uid.clone(),
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;
    use perdure_api::Manifest;

    use super::*;

    const TIME: &str = "{target: a, time: '2026-12-21T09:30:00Z'}";

    fn settings(restore: &str) -> Settings {
        let bootstrap = if restore.is_empty() { String::new() } else { format!(", bootstrap: {{restore: {restore}}}") };
        let target = "{name: a, volume: {path: a}, continuous: {}}";
        let spec = format!("{{backup: {{targets: [{target}]}}{bootstrap}}}");
        let yaml =
            format!("{{apiVersion: perdure.dev/v1, kind: PersistentCache, metadata: {{name: c}}, spec: {spec}}}");
        Manifest::parse(&yaml).unwrap().cache.settings
    }

    /// The course with `restore` in the directory `/here`, after a life with another in `home`.
    fn course_after(earlier: Option<(&str, &str)>, restore: &str) -> &'static str {
        let (now, mut memory) = (settings(restore), Memory::default());
        if let Some((restore, home)) = earlier {
            let notes_then = notes(&settings(restore), Some(home.as_ref()));
            let timeline = Timeline { notes: notes_then, ..Timeline::from_nothing(Timestamp::UNIX_EPOCH) };
            memory.learn(&timeline, &notes(&now, Some("/here".as_ref())));
        }
        match course(&now, memory) {
            Course::Start => "start",
            Course::Bootstrap(_) => "bootstrap",
            Course::Recover => "recover",
        }
    }

    #[test]
    fn a_bootstrap_applies_once_and_a_cache_that_has_lived_recovers() {
        let clone = "{target: a, cache: other}";
        for (earlier, restore, expected) in [
            (None, "", "start"),
            (None, TIME, "bootstrap"),
            (Some(("", "/elsewhere")), "", "start"),
            (Some(("", "/elsewhere")), "{target: a, cache: c}", "bootstrap"),
            (Some(("", "/here")), "", "recover"),
            (Some(("", "/here")), "{target: a}", "recover"),
            (Some(("", "/here")), TIME, "bootstrap"),
            (Some((TIME, "/here")), TIME, "recover"),
            (Some((TIME, "/elsewhere")), "{target: a, time: '2026-12-21T10:30:00+01:00'}", "recover"),
            (Some((TIME, "/here")), "{target: a, time: '2026-12-21T09:30:00.001Z'}", "bootstrap"),
            (Some((clone, "/elsewhere")), clone, "recover"),
        ] {
            assert_eq!(course_after(earlier, restore), expected, "{restore} after {earlier:?}");
        }
    }

    #[test]
    fn the_operators_memory_overrides_any_bootstrap() {
        for restore in ["", TIME, "{target: a, beforeLastFlush: true}"] {
            let settings = Settings { has_held_data: true, ..settings(restore) };
            assert_eq!(course(&settings, Memory::default()), Course::Recover);
        }
    }
}
