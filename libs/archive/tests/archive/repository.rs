//! Adding and restoring backups, with damage and interruptions.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use perdure_archive::target::{Download, Object, Receipt, TargetError, Upload};
use perdure_archive::{
    Base, CacheId, Cut, Destination, Error, LoadFrom, Occupancy, Repository, Snapshot, Target, Timeline, Wanted,
    occupancy,
};
use perdure_harness::Random;
use serde_json::{Value, json};
use tempfile::tempdir;

use crate::back_end::{BackEnd, on_every_back_end};

on_every_back_end!(
    the_latest_backup_comes_back_byte_for_byte,
    caches_that_share_a_prefix_do_not_mix,
    one_flipped_bit_fails_the_restore_and_leaves_nothing,
    a_missing_or_cut_object_is_named,
    an_upload_that_the_target_garbles_does_not_count,
);

pub fn repository(target: &Arc<dyn Target>, namespace: &str, name: &str) -> Repository {
    Repository::new(target.clone(), CacheId { namespace: namespace.to_owned(), name: name.to_owned() })
}

fn carts(back_end: &BackEnd) -> Repository {
    repository(&back_end.target, "shop", "carts")
}

fn file_of(back_end: &BackEnd, base: &Base, suffix: &str) -> PathBuf {
    back_end.files.join(format!("shop/carts/bases/{}{suffix}", base.id))
}

fn snapshot(content: &[u8]) -> Snapshot {
    let mut file = tempfile::tempfile().expect("a temporary file");
    file.write_all(content).expect("it can be written");
    let cut = Cut { time: Timestamp::now(), position: None };
    Snapshot { file: Arc::new(file), bytes: content.len() as u64, keys: 1, cut }
}

async fn back_up(repository: &Repository, snapshot: Snapshot) -> Result<Base, Error> {
    let timeline = Timeline::from_nothing(Timestamp::now());
    repository.announce(&timeline).await?;
    repository.add_base(&timeline, snapshot).await
}

pub async fn restore(repository: &Repository, wanted: Wanted<'_>, dir: &Path) -> Result<Vec<u8>, Error> {
    let plan = repository.plan(wanted).await?.expect("there is a backup");
    repository.fetch(&plan, Destination::lock(dir, LoadFrom::Log)?, |_| {}).await?.publish()?;
    Ok(fs::read(dir.join("dump.rdb")).expect("a restore writes dump.rdb"))
}

async fn latest(repository: &Repository) -> Result<Vec<u8>, Error> {
    let dir = tempdir().expect("a temporary directory");
    let outcome = restore(repository, Wanted::Latest, dir.path()).await;
    if outcome.is_err() {
        assert_eq!(occupancy(dir.path()).expect("it is readable"), Occupancy::Empty);
        assert!(!dir.path().join(".perdure/restore").exists());
    }
    outcome
}

async fn the_latest_backup_comes_back_byte_for_byte(back_end: BackEnd) {
    let repository = carts(&back_end);
    assert_eq!(repository.plan(Wanted::Latest).await.expect("the target answers"), None);
    // Several chunks that do not compress, then several that become a few bytes, ending at a chunk's edge.
    let large = [Random::from_env().bytes(3 << 20), vec![0; 5 << 20]].concat();
    for content in [b"first".to_vec(), large, b"third".to_vec()] {
        back_up(&repository, snapshot(&content)).await.expect("the backup succeeds");
        assert!(latest(&repository).await.expect("the restore succeeds") == content);
    }
    assert_eq!(repository.catalog().await.expect("the target answers").committed().count(), 3);
}

async fn caches_that_share_a_prefix_do_not_mix(back_end: BackEnd) {
    let caches = [("shop", "carts"), ("shop", "carts-2"), ("staging", "carts")];
    let repositories = caches.map(|(namespace, name)| repository(&back_end.target, namespace, name));
    for repository in &repositories {
        back_up(repository, snapshot(repository.location().as_bytes())).await.expect("the backup succeeds");
    }
    for repository in &repositories {
        assert_eq!(latest(repository).await.expect("the restore succeeds"), repository.location().as_bytes());
    }
}

async fn one_flipped_bit_fails_the_restore_and_leaves_nothing(back_end: BackEnd) {
    let mut random = Random::from_env();
    let base = back_up(&carts(&back_end), snapshot(&random.bytes(50_000))).await.expect("the backup succeeds");
    let path = file_of(&back_end, &base, ".rdb.zst");
    let good = fs::read(&path).expect("the object is a file");
    for at in [0, 4, random.below(good.len()), good.len() - 1] {
        let mut bad = good.clone();
        bad[at] ^= 1 << random.below(8);
        fs::write(&path, bad).expect("the object can be changed");
        let error = latest(&carts(&back_end)).await.expect_err("the restore fails").to_string();
        assert!(error.contains(&format!("{} is damaged", base.rdb.object)), "byte {at}: {error}");
    }
}

async fn a_missing_or_cut_object_is_named(back_end: BackEnd) {
    let repository = carts(&back_end);
    back_up(&repository, snapshot(b"older")).await.expect("the backup succeeds");
    let base = back_up(&repository, snapshot(b"newer")).await.expect("the backup succeeds");
    let refusal = async || latest(&repository).await.expect_err("no older backup stands in").to_string();

    fs::write(file_of(&back_end, &base, ".rdb.zst"), "cut").expect("the object can be changed");
    assert!(refusal().await.contains(&format!("{} is damaged: it has 3 bytes", base.rdb.object)));
    fs::remove_file(file_of(&back_end, &base, ".rdb.zst")).expect("the object can be removed");
    assert!(refusal().await.contains(&format!("{} is missing", base.rdb.object)));
    fs::write(file_of(&back_end, &base, ".json"), "{").expect("the record can be changed");
    assert!(refusal().await.contains(&format!("{}.json is damaged", base.id)));
}

/// Stores one wrong bit in each chunk of a backup's data, and verifies no checksum.
struct Garbling(Arc<dyn Target>);

#[async_trait]
impl Target for Garbling {
    fn locate(&self, key: &str) -> String {
        self.0.locate(key)
    }

    async fn put(&self, key: &str, upload: Upload<'_>) -> Result<Receipt, TargetError> {
        let flip = u8::from(key.ends_with(".zst"));
        let chunks = upload.chunks.map_ok(|chunk| [&[chunk[0] ^ flip], &chunk[1..]].concat().into()).boxed();
        self.0.put(key, Upload { chunks, size_hint: upload.size_hint }).await.map(|_| Receipt::Unverified)
    }

    async fn get(&self, key: &str) -> Result<Download, TargetError> {
        self.0.get(key).await
    }

    async fn list(&self, folder: &str) -> Result<Vec<Object>, TargetError> {
        self.0.list(folder).await
    }

    async fn delete(&self, key: &str) -> Result<(), TargetError> {
        self.0.delete(key).await
    }
}

async fn an_upload_that_the_target_garbles_does_not_count(back_end: BackEnd) {
    let garbling: Arc<dyn Target> = Arc::new(Garbling(back_end.target.clone()));
    let error = back_up(&repository(&garbling, "shop", "carts"), snapshot(b"data")).await.expect_err("it fails");
    assert!(error.to_string().contains("its SHA-256 is"), "{error}");
    assert!(carts(&back_end).catalog().await.expect("the target answers").backups.is_empty());
}

#[tokio::test]
async fn a_snapshot_of_another_size_than_announced_does_not_count() {
    let back_end = BackEnd::volume();
    for bytes in [3, 5] {
        back_up(&carts(&back_end), Snapshot { bytes, ..snapshot(b"four") }).await.unwrap_err();
    }
    assert!(carts(&back_end).catalog().await.unwrap().backups.is_empty());
}

#[tokio::test]
async fn later_additions_are_passed_over_and_later_formats_are_refused() {
    let back_end = BackEnd::volume();
    let base = back_up(&carts(&back_end), snapshot(b"data")).await.unwrap();
    let path = file_of(&back_end, &base, ".json");
    let record: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    let restore_with = async |change: fn(&mut Value)| {
        let mut changed = record.clone();
        change(&mut changed);
        fs::write(&path, changed.to_string()).unwrap();
        latest(&carts(&back_end)).await.map_err(|error| error.to_string())
    };
    back_end.target.put("shop/carts/log/t/1.aof.zst", bytes::Bytes::new().into()).await.unwrap();
    assert_eq!(restore_with(|record| record["digest"] = json!("new")).await.unwrap(), b"data");
    assert!(restore_with(|record| *record = json!({"format": 3})).await.unwrap_err().contains("archive format 3"));
    let unknown = restore_with(|record| record["rdb"]["encodings"] = json!(["zstd", "later"])).await;
    assert!(unknown.unwrap_err().contains("use a newer one"));
}

#[tokio::test]
async fn a_restore_that_was_killed_leaves_no_data_and_can_be_repeated() {
    let (back_end, dir) = (BackEnd::volume(), tempdir().unwrap());
    back_up(&carts(&back_end), snapshot(b"data")).await.unwrap();
    let plan = carts(&back_end).plan(Wanted::Latest).await.unwrap().unwrap();
    let staged =
        carts(&back_end).fetch(&plan, Destination::lock(dir.path(), LoadFrom::Log).unwrap(), |_| {}).await.unwrap();
    // What a kill would leave, without the lock that it would release.
    let killed = tempdir().unwrap();
    fs::rename(dir.path().join(".perdure"), killed.path().join(".perdure")).unwrap();
    drop(staged);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
    assert_eq!(restore(&carts(&back_end), Wanted::Latest, killed.path()).await.unwrap(), b"data");
}

#[test]
fn only_an_empty_directory_that_nobody_uses_can_be_lineage_recorded() {
    let dir = tempdir().unwrap();
    fs::create_dir(dir.path().join("lost+found")).unwrap();
    for name in ["dump.rdb", "appendonly.aof", "notes.txt"] {
        fs::write(dir.path().join(name), "mine").unwrap();
        assert!(
            matches!(Destination::lock(dir.path(), LoadFrom::Log), Err(Error::NotEmpty { entry, .. }) if entry == name)
        );
        fs::remove_file(dir.path().join(name)).unwrap();
    }
    let server = File::open(dir.path()).unwrap();
    server.lock().unwrap();
    assert!(matches!(Destination::lock(dir.path(), LoadFrom::Log), Err(Error::InUse { .. })));
    server.unlock().unwrap();
    Destination::lock(dir.path(), LoadFrom::Log).unwrap();
}
