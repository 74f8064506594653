//! `--fix` and `--truncate-to`.

use std::fs;

use perdure_check::Status;

use crate::directory::{BASE, Directory, FIRST, MANIFEST, SECOND, assert_says, commands, run, snapshot};

#[test]
fn a_fix_keeps_every_byte_that_it_discards() {
    let directory = Directory::with(&[&["SET a 1", "SET b hello", "SET c 1"], &["SET d 1", ""]]);
    directory.edit(FIRST, "hello", "jello");
    let (first, second, manifest) = (directory.read(FIRST), directory.read(SECOND), directory.read(MANIFEST));
    directory.expect("check --fix", Status::Sound);
    assert_eq!(directory.logged(), "SET a 1");
    assert_eq!([directory.read(FIRST), directory.read(&format!("{FIRST}.cut-143"))].concat(), first);
    assert_eq!(directory.read(&format!("{SECOND}.cut-0")), second);
    assert_eq!(directory.read(&format!("{MANIFEST}.original")), manifest);
    assert!(!directory.path(SECOND).exists());
    assert_says(&directory.expect("check --fix", Status::Sound), &["needs no change"]);
}

#[test]
fn a_fix_of_one_file_takes_the_later_ones_out_too() {
    let directory = Directory::with(&[&["SET a 1", "SET b 1"], &["SET c 1"]]);
    directory.shorten(FIRST, 1);
    assert_eq!(run("check --fix", &directory.path(SECOND)).unwrap().0, Status::Sound);
    assert_eq!(directory.logged(), "SET a 1");
}

#[test]
fn side_files_and_other_links_are_never_overwritten() {
    let directory = Directory::with(&[&["SET a 1"]]);
    let whole = directory.read(FIRST);
    directory.append(FIRST, "one");
    directory.expect("check --fix", Status::Sound);
    directory.append(FIRST, "two");
    fs::hard_link(directory.path(FIRST), directory.path("backup")).unwrap();
    directory.expect("check --fix", Status::Sound);
    assert_eq!(directory.read(&format!("{FIRST}.torn-143")), b"one");
    assert_eq!(directory.read(&format!("{FIRST}.torn-143.2")), b"two");
    assert_eq!((directory.read("backup"), directory.read(FIRST)), ([&whole[..], b"two"].concat(), whole));
}

#[test]
fn a_missing_increment_ends_the_log_and_a_missing_base_cannot_be_fixed() {
    let directory = Directory::with(&[&["SET a 1"], &["SET b 1"], &["SET c 1"]]);
    fs::remove_file(directory.path(SECOND)).unwrap();
    assert_says(&directory.expect("check", Status::Damaged), &["the file is missing"]);
    directory.expect("check --fix", Status::Sound);
    assert_eq!(directory.logged(), "SET a 1");
    fs::remove_file(directory.path(BASE)).unwrap();
    assert_says(&directory.refusal("check --fix"), &["missing", "restore a backup"]);
}

#[test]
fn a_fix_does_not_empty_a_file_that_is_converted_or_is_no_log() {
    let directory = Directory::with(&[&["SET a 1"]]);
    directory.edit(FIRST, "\r\n", "\n");
    assert_says(&directory.refusal("check --fix"), &["line endings", "--reseal"]);
    let directory = Directory::empty();
    directory.write("notes.aof", "# my notes\nport 6379\n");
    assert_says(&directory.refusal("check --fix"), &["nothing would be left"]);
}

#[test]
fn a_single_file_with_a_preamble_is_fixed() {
    let directory = Directory::empty();
    let whole = [snapshot(0), commands("SET a 1")].concat();
    directory.write("appendonly.aof", [whole.clone(), commands("MULTI; SET b 1")].concat());
    directory.expect("check", Status::TornTail);
    directory.expect("check --fix", Status::Sound);
    assert_eq!(directory.read("appendonly.aof"), whole);
}

#[test]
fn the_log_is_cut_after_the_given_time_in_any_file() {
    let all = ["SET a 1", "MULTI; SET b 1; EXEC", "SET c 1", "SET d 1"];
    let times = ["1800000000", "2027-01-15T08:00:01Z", "2027-01-15T09:00:02.999+01:00", "1800000003", "1900000000"];
    for (kept, time) in times.into_iter().enumerate() {
        let directory = Directory::with(&[&all[..2], &all[2..]]);
        directory.expect(&format!("check --truncate-to {time}"), Status::Sound);
        assert_eq!(directory.logged(), all[..kept].join("; "));
    }
}

#[test]
fn a_time_that_the_log_cannot_reach_is_refused() {
    let directory = Directory::with(&[&["SET a hello", "SET b 1"]]);
    assert_says(&directory.refusal("check --truncate-to 1799999999"), &["begins at 2027-01-15T08:00:00.000Z"]);
    directory.append(FIRST, commands("SET c 1"));
    assert_says(&directory.refusal("check --truncate-to 1900000000"), &["1 command of unknown time"]);
    directory.edit(FIRST, "hello", "jello");
    assert_says(&directory.refusal("check --truncate-to 1800000001"), &["checksum", "--fix"]);
}

#[test]
fn damage_after_the_time_goes_with_the_rest() {
    let directory = Directory::with(&[&["SET a 1", "SET b 1", "SET c hello", ""]]);
    directory.edit(FIRST, "hello", "jello");
    directory.expect("check --truncate-to 1800000001", Status::Sound);
    assert_eq!(directory.logged(), "SET a 1");
}

#[test]
fn the_timestamps_of_redis_are_used() {
    let directory = Directory::empty();
    let parts = [b"#TS:100\r\n".to_vec(), commands("SET a 1"), b"#TS:102\r\n".to_vec(), commands("SET b 1")];
    directory.write("appendonly.aof", parts.concat());
    assert_says(&directory.refusal("check --truncate-to 99"), &["begins at"]);
    directory.expect("check --truncate-to 101", Status::Sound);
    assert_eq!(directory.logged(), "SET a 1");
}

#[test]
fn going_back_in_a_superseded_log_makes_it_count_and_keeps_the_snapshot() {
    for repair in ["--truncate-to 1800000001", "--undo-flush"] {
        let directory = Directory::with(&[&["SET a 1"], &["FLUSHALL"], &[]]);
        directory.append(MANIFEST, "# perdure: superseded\n");
        directory.write("dump.rdb", snapshot(9));
        assert_says(&directory.refusal("check --truncate-to 1900000000"), &["switched off"]);
        let report = directory.expect(&format!("check {repair}"), Status::Sound);
        assert_says(&report, &["appendonly yes", "only in the kept RDB file"]);
        assert!(!String::from_utf8(directory.read(MANIFEST)).unwrap().contains("superseded"));
        assert_eq!((directory.logged().as_str(), directory.read("dump.rdb.original")), ("SET a 1", snapshot(9)));
    }
}

#[test]
fn a_fix_leaves_a_superseded_log_superseded() {
    let directory = Directory::with(&[&["SET a 1"], &["SET b 1"]]);
    directory.append(MANIFEST, "# perdure: superseded\n");
    directory.shorten(FIRST, 1);
    assert_says(&directory.expect("check --fix", Status::Sound), &["superseded"]);
}

/// A directory in the place of a step's temporary file makes that step fail, which leaves what a crash there would.
#[test]
fn a_repair_that_is_interrupted_loses_nothing_and_can_be_run_again() {
    for blocked in [MANIFEST.to_owned(), format!("{FIRST}.cut-143")] {
        let directory = Directory::with(&[&["SET a 1", "SET b 1"], &["SET c 1"]]);
        let (first, second) = (directory.read(FIRST), directory.read(SECOND));
        let obstacle = directory.path(&format!("{blocked}.repairing"));
        fs::create_dir(&obstacle).unwrap();
        assert!(run("check --truncate-to 1800000001", &directory.path("")).is_err());
        assert!("SET a 1; SET b 1; SET c 1".starts_with(&directory.logged()));
        assert_eq!((directory.read(FIRST), directory.read(&format!("{SECOND}.cut-0"))), (first, second));
        fs::remove_dir(obstacle).unwrap();
        directory.expect("check --truncate-to 1800000001", Status::Sound);
        assert_eq!(directory.logged(), "SET a 1");
    }
}
