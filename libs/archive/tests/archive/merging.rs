//! Merging small segments, with crashes and damage.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use perdure_archive::target::{Download, Object, Receipt, TargetError, Upload, Volume};
use perdure_archive::{Destination, Keys, LoadFrom, Merged, Repository, Shipper, Target, Wanted};
use tempfile::tempdir;

use crate::primary::{Archive, HOUR, MINUTE, Primary, SECOND, at, carts, commands, read};
use crate::shipping::{identity, noise, spans};

/// Three writes in each of the first three minutes, of which the fifth is a flush, each with an idle marker after it.
async fn shipped(archive: &Archive) -> Primary {
    let mut primary = Primary::new(&archive.repository, 1);
    primary.back_up(0).await;
    for n in 0..9 {
        let command = if n == 4 { "FLUSHALL".to_owned() } else { format!("SET k {n}") };
        primary.write_and_ship(n * 20 * SECOND + 1, &command).await;
        primary.ship(n * 20 * SECOND + 5).await;
    }
    primary
}

async fn assert_restorable(archive: &Archive, primary: &Primary) {
    assert_eq!(spans(archive).await, [(0, 160 * SECOND + 5)]);
    assert_eq!(archive.commands(Wanted::Latest).await, primary.commands);
    assert_eq!(archive.commands(Wanted::Time(at(20 * SECOND + 1))).await, primary.commands[..2]);
    assert_eq!(archive.commands(Wanted::BeforeLastFlush).await, primary.commands[..4]);
}

#[tokio::test]
async fn segments_become_one_a_minute_and_then_one_an_hour() {
    let archive = Archive::new();
    let primary = shipped(&archive).await;
    let passes = [(170 * SECOND, 2, 0), (171 * SECOND, 0, 6), (HOUR, 1, 0), (HOUR, 0, 5), (9 * HOUR, 0, 0)];
    for (now, written, removed) in passes {
        assert_eq!(primary.merge(now).await, Merged { written, removed }, "at {now}");
        assert_restorable(&archive, &primary).await;
    }
    assert_eq!(archive.files("log").len(), 2, "a segment, and the idle marker");
}

#[tokio::test]
async fn log_in_its_final_form_is_not_listed_again() {
    let archive = Archive::new();
    let mut primary = shipped(&archive).await;
    primary.write_and_ship(HOUR, "SET k later").await;
    for _ in 0..3 {
        primary.merge(HOUR + 1).await;
    }
    // A pass that saw this part of the first hour would remove it.
    let first_hour = archive.files("log").remove(0);
    let name = first_hour.file_name().unwrap().to_str().unwrap();
    fs::copy(&first_hour, first_hour.with_file_name(format!("{:016}{}", 1, &name[16..]))).unwrap();
    assert_eq!(primary.merge(HOUR + 2).await, Merged::default());

    let mut restarted = primary.restarted(2);
    restarted.ship(HOUR + 3).await;
    assert_eq!(restarted.merge(HOUR + 3).await, Merged { written: 0, removed: 1 });
}

/// Makes a number of changes, and then fails at each.
struct Mortal(Volume, AtomicUsize);

impl Mortal {
    fn spend(&self) -> Result<(), TargetError> {
        let left = self.1.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1));
        left.map(drop).map_err(|_| TargetError::Failed { action: "use", location: "it".into(), reason: "dead".into() })
    }
}

#[async_trait]
impl Target for Mortal {
    fn locate(&self, key: &str) -> String {
        self.0.locate(key)
    }

    async fn put(&self, key: &str, upload: Upload<'_>) -> Result<Receipt, TargetError> {
        self.spend()?;
        self.0.put(key, upload).await
    }

    async fn get(&self, key: &str) -> Result<Download, TargetError> {
        self.0.get(key).await
    }

    async fn list(&self, folder: &str) -> Result<Vec<Object>, TargetError> {
        self.0.list(folder).await
    }

    async fn delete(&self, key: &str) -> Result<(), TargetError> {
        self.spend()?;
        self.0.delete(key).await
    }
}

#[tokio::test]
async fn a_merge_that_is_cut_off_after_every_change_loses_nothing_and_still_ends() {
    let archive = Archive::new();
    let primary = shipped(&archive).await;
    let mut now = 3 * MINUTE;
    for _ in 0..40 {
        let shipper = Shipper::new(primary.timeline.clone(), primary.lineage.clone(), archive.root());
        shipper.ship(&archive.repository, &primary.batches(), None).await.unwrap();
        let mortal = Repository::new(Arc::new(Mortal(Volume::new(archive.root()), 1.into())), carts());
        match shipper.merge(&mortal, at(now)).await {
            Ok(merged) if merged == Merged::default() && now == HOUR => break,
            Ok(merged) if merged == Merged::default() => now = HOUR,
            _ => assert_restorable(&archive, &primary).await,
        }
    }
    assert_eq!(archive.files("log").len(), 2);
}

#[tokio::test]
async fn a_merged_segment_that_does_not_read_back_is_removed_in_place_of_its_parts() {
    let archive = Archive::new();
    let primary = shipped(&archive).await;
    let parts = archive.files("log");
    primary.merge(HOUR).await;
    let merged = archive.files("log").into_iter().find(|path| !parts.contains(path)).unwrap();
    fs::write(&merged, "garbled").unwrap();

    let mut restarted = primary.restarted(2);
    restarted.ship(160 * SECOND + 5).await;
    assert_eq!(restarted.merge(HOUR).await, Merged { written: 0, removed: 1 });
    assert_eq!(archive.commands(Wanted::Latest).await, primary.commands);
}

#[tokio::test]
async fn a_damaged_segment_is_reported_and_kept_while_the_others_are_merged() {
    let archive = Archive::new();
    let primary = shipped(&archive).await;
    let first = archive.files("log").remove(0);
    fs::write(&first, "garbled").unwrap();
    for _ in 0..2 {
        let error = primary.shipper.merge(&archive.repository, at(3 * MINUTE)).await.unwrap_err().to_string();
        assert!(error.contains(&format!("{} is damaged", first.display())), "{error}");
    }
    assert_eq!(archive.files("log").len(), 3 + 2 + 1);
}

/// Small and large segments in one minute. Those of the second half are encrypted.
async fn shipped_in_two_sizes(archive: &Archive) -> Primary {
    let mut primary = Primary::new(&archive.repository, 1);
    primary.back_up(0).await;
    for (n, bytes) in (1..).zip([10, 10, 100_000, 100_000, 700_000, 10, 10, 100_000]) {
        if n == 4 {
            primary.repository = primary.repository.with_keys(Keys::from_identities(&identity()).expect("a key"));
        }
        primary.write_and_ship(n, &format!("SET k{n} {}", noise(bytes))).await;
    }
    primary
}

#[tokio::test]
async fn large_and_small_segments_are_merged_into_one() {
    let archive = Archive::new();
    let primary = shipped_in_two_sizes(&archive).await;
    assert_eq!(primary.merge(MINUTE).await, Merged { written: 1, removed: 0 });
    assert_eq!(primary.merge(MINUTE).await, Merged { written: 0, removed: 8 });
    for time in 1..=8 {
        let restored = commands(&primary.repository, Wanted::Time(at(time))).await.unwrap();
        assert!(restored == primary.commands[..time as usize], "at {time}");
    }
}

#[tokio::test]
async fn damage_in_a_segment_whose_frames_are_copied_stops_its_merge() {
    for index in [2, 4] {
        let archive = Archive::new();
        let primary = shipped_in_two_sizes(&archive).await;
        let files = archive.files("log");
        let mut bytes = fs::read(&files[index]).unwrap();
        bytes[50_000] ^= 1;
        fs::write(&files[index], bytes).unwrap();
        let error = primary.shipper.merge(&primary.repository, at(MINUTE)).await.unwrap_err().to_string();
        assert!(error.contains(&format!("{} is damaged", files[index].display())), "{error}");
        assert_eq!(archive.files("log"), files);
    }
}

#[tokio::test]
async fn a_restore_goes_on_when_its_segments_are_merged_under_it() {
    let archive = Archive::new();
    let primary = shipped(&archive).await;
    let plan = archive.plan(Wanted::Time(at(MINUTE + 1))).await;
    primary.merge(HOUR).await;
    primary.merge(HOUR).await;
    let dir = tempdir().unwrap();
    let staged = archive.repository.fetch(&plan, Destination::lock(dir.path(), LoadFrom::Log).unwrap(), |_| {}).await;
    assert_eq!(read(&staged.unwrap()).0, primary.commands[..4]);
}

#[tokio::test]
async fn a_restored_cache_leaves_the_segments_from_before_alone() {
    let archive = Archive::new();
    shipped(&archive).await;
    let mut restored = Primary::restored(&archive.repository, Wanted::Latest, 2, 3 * MINUTE).await;
    restored.write_and_ship(4 * MINUTE, "SET own 1").await;
    assert_eq!(restored.merge(HOUR).await, Merged::default());
}
