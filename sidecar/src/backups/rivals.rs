//! Finds the other running caches that write to a target's archive.
//!
//! Each primary keeps one [`Beat`] there, and replaces it whenever it sees a new one of another cache. So two that run
//! keep answering each other, and one that is alone only lists.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use perdure_archive::Beat;
use perdure_runtime::Backoff;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::context::TargetContext;
use crate::Error;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const PERIOD: Duration = Duration::from_secs(60);
/// A cache that has not answered for this long is gone.
const TIMEOUT: Duration = Duration::from_secs(300);
const FAREWELL: Duration = Duration::from_secs(2);

pub async fn run(context: Arc<TargetContext>, mut finish: watch::Receiver<bool>) {
    let name = own_name(&context);
    tokio::select! {
        never = keep_looking(&context, &name) => match never {},
        _ = finish.wait_for(|finishes| *finishes) => {}
    }
    let farewell = async {
        let repository = context.open().await?;
        let beats = repository.beats().await?;
        Ok::<_, Error>(repository.remove_beats(beats.iter().filter(|beat| beat.writer == name)).await?)
    };
    if is_writer(&context) {
        // Otherwise the others wait out their timeout.
        let _ = timeout(FAREWELL, farewell).await;
    }
}

/// Without a cluster, two machines may use the same path, which is all that an owner stands for.
fn own_name(context: &TargetContext) -> String {
    let timeline = &context.source.timeline;
    match timeline.owner().filter(|_| context.source.site.pod.is_some()) {
        Some(owner) => owner.to_owned(),
        None => timeline.id.to_string(),
    }
}

fn is_writer(context: &TargetContext) -> bool {
    context.source.duty.borrow().primary && context.state.borrow().last_backup.is_some()
}

async fn keep_looking(context: &TargetContext, name: &str) -> std::convert::Infallible {
    let (mut changes, mut backed_up, mut state) =
        (context.watch_changes(), context.backed_up.subscribe(), context.state.subscribe());
    let (mut others, mut backoff) = (Others::default(), Backoff::new(FIRST_PAUSE, PERIOD));
    loop {
        let looks = is_writer(context);
        if !looks {
            others = Others::default();
        } else if let Err(error) = look(context, name, &mut others, &mut backoff).await {
            // Backups and shipping report a target that is down.
            debug!("target {}: cannot look for other writers: {error}", context.name());
        }
        let running = others.running();
        let is_news = context
            .state
            .send_if_modified(|state| std::mem::replace(&mut state.other_writers, running) != state.other_writers);
        if let Some(sharing) = context.state.borrow().sharing().filter(|_| is_news) {
            warn!("target {}: {sharing}", context.name());
        }
        let pause = if others.seen.is_empty() { PERIOD } else { backoff.pause() };
        tokio::select! {
            () = sleep(pause), if looks => {}
            Ok(()) = state.changed(), if !looks => {}
            Ok(()) = backed_up.changed() => {}
            _ = changes.next() => {}
        }
    }
}

async fn look(context: &TargetContext, name: &str, others: &mut Others, backoff: &mut Backoff) -> Result<(), Error> {
    let repository = context.open().await?;
    let (own, foreign): (Vec<_>, Vec<_>) = repository.beats().await?.into_iter().partition(|beat| beat.writer == name);
    let sight = others.see(foreign, Instant::now());
    if sight.has_newcomer {
        backoff.reset();
    }
    let answers = sight.has_news || own.is_empty();
    if answers {
        repository.add_beat(name).await?;
    }
    Ok(repository.remove_beats(own.iter().filter(|_| answers).chain(&sight.dead)).await?)
}

/// What has been seen of other caches' beats.
#[derive(Default)]
struct Others {
    has_looked: bool,
    seen: BTreeMap<String, Other>,
    /// Those of dead caches, which a target that refuses deletions goes on showing.
    buried: BTreeSet<Beat>,
}

struct Other {
    beats: BTreeSet<Beat>,
    heard: Instant,
    /// A beat that was there at the first look may be that of a cache that died.
    has_answered: bool,
}

#[derive(Default)]
struct Sight {
    has_newcomer: bool,
    has_news: bool,
    dead: Vec<Beat>,
}

impl Others {
    fn see(&mut self, beats: Vec<Beat>, now: Instant) -> Sight {
        let mut found: BTreeMap<String, BTreeSet<Beat>> = BTreeMap::new();
        self.buried.retain(|beat| beats.contains(beat));
        for beat in beats.into_iter().filter(|beat| !self.buried.contains(beat)) {
            found.entry(beat.writer.clone()).or_default().insert(beat);
        }
        let (mut known, mut sight) = (std::mem::take(&mut self.seen), Sight::default());
        for (writer, beats) in found {
            match known.remove(&writer) {
                Some(other) if beats.is_subset(&other.beats) && now.duration_since(other.heard) >= TIMEOUT => {
                    self.buried.extend(beats.iter().cloned());
                    sight.dead.extend(beats);
                }
                Some(other) if beats.is_subset(&other.beats) => drop(self.seen.insert(writer, other)),
                earlier => {
                    (sight.has_news, sight.has_newcomer) = (true, sight.has_newcomer || earlier.is_none());
                    self.seen.insert(writer, Other { beats, heard: now, has_answered: self.has_looked });
                }
            }
        }
        self.has_looked = true;
        sight
    }

    fn running(&self) -> Vec<String> {
        self.seen.iter().filter(|(_, other)| other.has_answered).map(|(writer, _)| writer.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_cache_that_keeps_answering_is_running() {
        let (mut others, start) = (Others::default(), Instant::now());
        let mut see = |minutes: u32, names: &[&str]| {
            let beat = |name: &&str| Beat { writer: name[..1].to_owned(), nonce: name[1..].to_owned() };
            let sight = others.see(names.iter().map(beat).collect(), start + PERIOD * minutes);
            (others.running().concat(), sight.has_news, sight.dead.len())
        };
        assert_eq!(see(0, &["a1", "d1"]), (String::new(), true, 0), "either may have died long ago");
        assert_eq!(see(1, &["a1", "d1"]), (String::new(), false, 0));
        assert_eq!(see(2, &["a2", "b1", "d1"]), ("ab".into(), true, 0), "an answer, and a newcomer");
        assert_eq!(see(5, &["a2", "d1"]), ("a".into(), false, 1), "one has stopped, and one never answered");
        assert_eq!(see(7, &["a2"]), (String::new(), false, 1), "it was killed");
        assert_eq!(see(8, &["a2"]), (String::new(), false, 0), "the target has refused to delete its beat");
        assert_eq!(see(9, &["a2", "a3"]), ("a".into(), true, 0), "it is back");
    }
}
