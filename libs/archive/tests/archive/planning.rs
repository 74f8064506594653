//! Which backup "latest" means.

use jiff::Timestamp;
use perdure_archive::{BackupId, Base, CacheId, Catalog, Cut, Entry, Error, Stored, Timeline, Wanted, plan};

#[derive(Default)]
struct History(Catalog);

impl History {
    fn next_id(&self) -> BackupId {
        format!("{}-x", self.0.backups.len() + 1).try_into().expect("a valid name")
    }

    fn add(&mut self, entry: Entry) {
        self.0.backups.insert(self.next_id(), entry);
    }

    /// Each backup's clock is behind that of the one before.
    fn back_up(&mut self, timeline: &Timeline, keys: u64) -> Base {
        let time = Timestamp::from_second(1_000 - self.0.backups.len() as i64).expect("a valid time");
        let base = Base {
            id: self.next_id(),
            cache: CacheId { namespace: "shop".to_owned(), name: "carts".to_owned() },
            timeline: timeline.id.clone(),
            cut: Cut { time, position: None },
            keys,
            rdb: Stored { object: String::new(), encodings: vec![], bytes: 1, sha256: String::new(), plain_bytes: 1 },
        };
        self.0.timelines.insert(timeline.id.clone(), timeline.clone());
        self.add(Entry::Committed(Box::new(base.clone())));
        base
    }

    fn latest(&self) -> Base {
        plan(&self.0, Wanted::Latest).expect("a plan can be made").expect("there is a backup").base
    }
}

fn from_nothing() -> Timeline {
    Timeline::from_nothing(Timestamp::UNIX_EPOCH)
}

#[test]
fn an_empty_archive_has_no_plan() {
    assert_eq!(plan(&Catalog::default(), Wanted::Latest).unwrap(), None);
}

#[test]
fn the_latest_is_the_last_committed_whatever_the_clock_said() {
    let (mut history, timeline) = (History::default(), from_nothing());
    let last = (0..12).map(|_| history.back_up(&timeline, 5)).fold(None, |_, base| Some(base));
    history.add(Entry::Uncommitted);
    assert_eq!(Some(history.latest()), last);
}

#[test]
fn a_cache_that_came_back_empty_does_not_hide_the_data_from_before() {
    let mut history = History::default();
    let full = history.back_up(&from_nothing(), 5);
    let after_the_loss = from_nothing();
    let blanks = [history.back_up(&after_the_loss, 0).id, history.back_up(&after_the_loss, 0).id];
    let chosen = plan(&history.0, Wanted::Latest).unwrap().unwrap();
    assert_eq!((chosen.base, chosen.passed_over.len()), (full, 2));
    assert!(blanks.iter().all(|id| chosen.passed_over.contains(id)));

    let in_use_again = history.back_up(&after_the_loss, 1);
    assert_eq!(history.latest(), in_use_again);
}

#[test]
fn a_cache_that_was_flushed_comes_back_empty() {
    let (mut history, timeline) = (History::default(), from_nothing());
    let full = history.back_up(&timeline, 5);
    let flushed = history.back_up(&timeline, 0);
    assert_eq!(history.latest(), flushed);

    let flushed_after_a_restore = history.back_up(&Timeline::restored_from(&full, Timestamp::UNIX_EPOCH), 0);
    assert_eq!(history.latest(), flushed_after_a_restore);
}

#[test]
fn a_cache_that_never_held_a_key_is_restored_as_it_was() {
    let mut history = History::default();
    let only = history.back_up(&from_nothing(), 0);
    let chosen = plan(&history.0, Wanted::Latest).unwrap().unwrap();
    assert_eq!((chosen.base, chosen.blank), (only, true));
}

#[test]
fn an_unusable_latest_is_an_error_and_an_older_one_must_be_named() {
    let (mut history, timeline) = (History::default(), from_nothing());
    let older = history.back_up(&timeline, 5);
    history.add(Entry::Unusable("it is missing".to_owned()));
    assert!(matches!(plan(&history.0, Wanted::Latest), Err(Error::Unusable { name, .. }) if name == "2-x"));
    assert_eq!(plan(&history.0, Wanted::Named("1-x")).unwrap().unwrap().base, older);
    assert!(matches!(plan(&history.0, Wanted::Named("3-x")), Err(Error::NoSuchBackup { .. })));

    let newer = history.back_up(&timeline, 5);
    assert_eq!(history.latest(), newer);
}

#[test]
fn data_without_any_record_is_not_an_empty_archive() {
    let mut history = History::default();
    history.add(Entry::Uncommitted);
    assert!(matches!(plan(&history.0, Wanted::Latest), Err(Error::Damaged { .. })));
}
