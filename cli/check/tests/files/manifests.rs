//! Manifests that are missing or damaged.

use std::fs;

use perdure_check::Status;

use crate::directory::{BASE, Directory, FIRST, MANIFEST, SECOND, assert_says, commands, snapshot};

#[test]
fn each_kind_of_damage_is_named_and_mended() {
    type Damage = fn(&Directory);
    let cases: [(Damage, &str); 5] = [
        (|directory| directory.write(MANIFEST, ""), "the manifest is empty"),
        (|directory| directory.write(MANIFEST, [0; 99]), "zero bytes"),
        (|directory| directory.shorten(MANIFEST, 1), "line 3 of the manifest does not end with a newline"),
        (|directory| directory.append(MANIFEST, "\n"), "line 4 of the manifest is blank"),
        (|directory| fs::remove_file(directory.path(MANIFEST)).unwrap(), "the manifest is missing"),
    ];
    for (damage, message) in cases {
        let directory = Directory::with(&[&["SET a 1"], &["SET b 1"]]);
        let original = directory.read(MANIFEST);
        damage(&directory);
        assert_says(&directory.expect("check", Status::Damaged), &[message]);
        assert_says(&directory.expect("log", Status::Damaged), &[message]);
        assert_says(&directory.refusal("check --undo-flush"), &[message]);
        directory.expect("check --fix", Status::Sound);
        assert_eq!(directory.read(MANIFEST), original);
    }
}

#[test]
fn a_manifest_cut_short_does_not_lose_its_last_file() {
    let directory = Directory::with(&[&["SET a 1"], &["SET b 1"]]);
    directory.edit(MANIFEST, "\nfile appendonly.aof.2.incr.aof seq 2 type i\n", "");
    directory.expect("check --fix", Status::Sound);
    assert_eq!(directory.logged(), "SET a 1; SET b 1");
}

#[test]
fn increments_that_the_newest_base_contains_are_not_listed_again() {
    let directory = Directory::with(&[&["INCR a"], &["INCR b"]]);
    directory.write("appendonlydir/appendonly.aof.2.base.rdb", snapshot(commands("INCR a").len() as u64));
    directory.write(MANIFEST, "");
    directory.expect("check --fix", Status::Sound);
    assert_eq!(directory.logged(), "INCR b");
}

#[test]
fn files_that_leave_a_doubt_are_not_guessed_at() {
    let directory = Directory::with(&[&["INCR a"], &["INCR b"]]);
    directory.write(MANIFEST, "");
    fs::remove_file(directory.path(FIRST)).unwrap();
    assert_says(&directory.refusal("check --fix"), &["by hand"]);

    for name in [BASE, FIRST, SECOND] {
        directory.write(name, commands("INCR a"));
    }
    assert_says(&directory.refusal("check --fix"), &["by hand", "appendonly.aof.2.incr.aof"]);
    fs::remove_file(directory.path(SECOND)).unwrap();
    directory.expect("check --fix", Status::Sound);
    assert_eq!(directory.logged(), "INCR a; INCR a");
}

#[test]
fn an_interrupted_upgrade_is_sound() {
    let directory = Directory::empty();
    directory.write("appendonly.aof", commands("SET a 1"));
    directory.write(MANIFEST, "file appendonly.aof seq 1 type b\n");
    assert_eq!(directory.logged(), "SET a 1");
}
