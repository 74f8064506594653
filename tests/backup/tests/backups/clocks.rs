//! The wall clock of a running cache jumps, by libfaketime.

use std::fs;

use jiff::{SignedDuration, Timestamp};
use perdure_backup_tests::{Cache, assert_says};
use perdure_harness::{Process, tool, wait_for, wait_until};

use crate::setting::{CONTINUOUS, NEARBY, moment, targets};

const HOUR: SignedDuration = SignedDuration::from_hours(1);

fn set_clock(cache: &Cache, hours: i64) {
    fs::write(cache.path("clock.new"), format!("{hours:+}h\n")).expect("the file can be written");
    fs::rename(cache.path("clock.new"), cache.path("clock")).expect("the file can be replaced");
}

fn start(cache: &Cache) -> Process {
    let library = tool("zstd").with_file_name("../share/libfaketime.so");
    assert!(library.is_file(), "{} is missing: run tests/install-tools first", library.display());
    set_clock(cache, 0);
    let mut command = cache.run_command();
    command.env("LD_PRELOAD", library).env("FAKETIME_TIMESTAMP_FILE", cache.path("clock"));
    for name in ["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC", "FAKETIME_DISABLE_SHM", "NO_FAKE_STAT"] {
        command.env(name, "1");
    }
    let process = Process::spawn(&mut command);
    wait_until("the cache is ready", || process.log().contains("is ready on"));
    process
}

/// Waits until the target is said to have every write up to the cache's present, and no further.
fn wait_until_archived(cache: &Cache, hours: i64) {
    let now = Timestamp::now() + HOUR * hours as i32;
    wait_until("the writes are archived", || cache.archived_until().is_some_and(|it| (now..now + HOUR).contains(&it)));
}

#[test]
fn after_a_jump_either_way_times_restore_the_right_state_or_are_refused() {
    for hours in [24, -24] {
        let cache = Cache::new(&targets(&[&[NEARBY, CONTINUOUS]]));
        let _running = start(&cache);
        cache.wait_until_archived();
        let write = |name: &str| {
            cache.client().run(&format!("SET {name} 1"));
            (cache.content(), moment())
        };
        let before = write("before");
        cache.wait_until_archived();
        write("just-before");
        cache.wait_until_archived();

        set_clock(&cache, hours);
        wait_until_archived(&cache, hours);
        let (_, meanwhile) = write("meanwhile");
        wait_until_archived(&cache, hours);
        set_clock(&cache, 0);
        wait_until_archived(&cache, 0);
        // The times that are sure begin a moment after the leap.
        let settled = Timestamp::now() + SignedDuration::from_millis(500);
        wait_until("a moment has passed", || cache.archived_until() >= Some(settled));

        let (after, last) = (write("after"), write("last"));
        let window = wait_for("a window holds the present", || {
            cache.target().windows.into_iter().find(|window| (window.from..=window.to).contains(&last.1))
        });
        assert!(window.to <= Timestamp::now(), "{window:?}");
        for (content, time) in [&before, &after, &last] {
            cache.assert_restores(*time, content, &format!("{hours:+} hours"));
        }
        cache.restored("").content().assert_same_as(&last.0, "the latest");
        let refusal = |time| cache.fails(&format!("restore cache.yaml --dry-run --time {time}"));
        assert_says(&refusal(meanwhile), "its clock was set back from ");
        assert_says(&refusal(Timestamp::now() + HOUR), "cannot restore");
    }
}

#[test]
fn a_schedule_goes_on_after_a_jump_either_way_which_expires_nothing() {
    let spec = targets(&[&[NEARBY, "retention: {hourly: 1}"]]);
    let mut cache = Cache::new(&spec);
    let _running = start(&cache);
    cache.fill();
    cache.succeeds("backup --dir data --keep-for 2h");
    let kept = cache.target().last_backup.unwrap().id;
    for (step, hours) in [25, 0, -25, 0].into_iter().enumerate() {
        set_clock(&cache, hours);
        // An edit spares the wait for its next look at the clock.
        cache.apply(&format!("{spec}, config: {{maxclients: '{}'}}", 100 + step));
        let is_near =
            |time: Timestamp, hours: i64| time.duration_since(Timestamp::now() + HOUR * hours as i32).abs() < HOUR;
        wait_until("a backup has the present time, and the next is a day away", || {
            let target = cache.target();
            target.last_backup.is_some_and(|backup| is_near(backup.time, hours))
                && target.next_run.is_some_and(|time| is_near(time, hours + 24))
        });
    }
    assert_says(&cache.succeeds("backups cache.yaml"), &kept);
}
