//! What a plain check says, and what every repair has in common.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;

use clap::Parser;
use perdure_check::{Error, Status};
use perdure_harness::{Kind, Server};

use crate::directory::{BASE, Cli, Directory, FIRST, MANIFEST, SECOND, assert_says, commands, run, snapshot};

#[test]
fn each_kind_of_path_is_understood() {
    let directory = Directory::with(&[&["SET a 1", "FLUSHDB", "SET b 1; DEL b", ""]]);
    directory.write("dump.rdb", snapshot(0));
    directory.write("temp-snapshot.rdb", "unfinished");
    let whole = directory.expect("check", Status::Sound);
    assert_says(
        &whole,
        &["dump.rdb: snapshot", "RDB version 10", "1 key (1 string)", "last flush is FLUSHDB", "\nOK\n"],
    );
    for name in ["appendonlydir", MANIFEST, FIRST] {
        let (status, report) = run("check", &directory.path(name)).unwrap();
        assert_eq!(status, Status::Sound);
        assert_says(&report, &["4 commands, from 2027-01-15T08:00:01.000Z to 2027-01-15T08:00:03.000Z", "0 to 91"]);
    }
    for name in ["dump.rdb", BASE] {
        assert_says(&run("check", &directory.path(name)).unwrap().1, &["1 key", "the checksum is right"]);
    }
}

#[test]
fn damage_is_reported_with_its_place_and_cost_and_nothing_changes() {
    let directory = Directory::with(&[&["SET a 1", "SET b hello; SET c 1", "SET d 1"], &["SET e 1", ""]]);
    directory.edit(FIRST, "hello", "jello");
    let before = directory.files();
    let report = directory.expect("check", Status::Damaged);
    assert_says(
        &report,
        &["DAMAGED: at byte offset 143", "last good command is SET a", "(about 3 commands)", "--reseal"],
    );
    assert_says(&report, &[&format!("(about 1 command) of {}", directory.path(SECOND).display())]);
    for repair in ["--fix", "--reseal"] {
        assert_says(&directory.expect(&format!("check {repair} --dry-run"), Status::Damaged), &["The repair would:"]);
    }
    assert_eq!(directory.files(), before);
}

#[test]
fn a_torn_tail_has_its_own_status_only_in_the_last_file() {
    let directory = Directory::with(&[&["SET a 1"], &["SET b 1"]]);
    directory.shorten(SECOND, 3);
    assert_says(&directory.expect("check", Status::TornTail), &["TORN TAIL"]);
    directory.shorten(FIRST, 3);
    directory.expect("check", Status::Damaged);
}

#[test]
fn a_damaged_snapshot_is_named_and_has_no_fix() {
    let directory = Directory::with(&[&["SET a 1"]]);
    directory.write("dump.rdb", snapshot(0));
    directory.edit("dump.rdb", "value", "valve");
    let report = directory.expect("check --fix", Status::Sound);
    assert_says(&report, &["the checksum is wrong", "has no repair: the server does not load this one"]);
    let (status, report) = run("check --fix", &directory.path("dump.rdb")).unwrap();
    assert_eq!(status, Status::Damaged);
    assert_says(&report, &["the checksum is wrong", "has no repair: restore a backup"]);
    for base in [directory.read("dump.rdb"), Vec::new(), b"XEDIS0010".to_vec()] {
        directory.write(BASE, base);
        assert_says(&directory.refusal("check --fix"), &["base.rdb", "restore a backup"]);
    }
}

#[test]
fn a_command_that_the_server_lacks_is_reported() {
    for command in ["JSON.SET a . 1", "SET a"] {
        let directory = Directory::with(&[&["SELECT 1; MULTI; set a 1; XGROUP CREATE s g 0 MKSTREAM; EXEC", command]]);
        let name = command.split(' ').next().unwrap();
        assert_says(&directory.expect("check", Status::Damaged), &[&format!("it has the command {name},")]);
    }
}

#[test]
fn nothing_to_check_is_an_error() {
    let directory = Directory::empty();
    assert!(matches!(run("check", &directory.path("")), Err(Error::NothingFound(_))));
    assert_says(&run("check", &directory.path("absent")).unwrap_err().to_string(), &["absent", "No such file"]);
    directory.write("a.aof", commands("SET a 1"));
    directory.write("b.aof", commands("SET a 1"));
    assert_says(&directory.refusal("check --fix"), &["a.aof", "b.aof", "name the one"]);
}

#[test]
fn bad_command_lines_are_refused() {
    for line in ["--fix --reseal", "--dry-run", "--truncate-to yesterday", "--truncate-to 2027-01-15T08:00:00"] {
        assert!(Cli::try_parse_from(format!("perdure check . {line}").split(' ')).is_err(), "{line}");
    }
}

#[test]
fn no_repair_touches_a_directory_that_a_server_holds() {
    let directory = Directory::with(&[&["SET a 1", "FLUSHALL", "SET b 1"]]);
    directory.shorten(FIRST, 3);
    std::os::unix::fs::symlink("appendonlydir", directory.path("link")).unwrap();
    let elsewhere = Directory::empty();
    std::os::unix::fs::symlink(directory.path("appendonlydir"), elsewhere.path("link")).unwrap();
    let held = File::open(directory.path("")).unwrap();
    held.lock().unwrap();
    let before = directory.files();
    for repair in ["--fix", "--reseal", "--undo-flush", "--truncate-to 1800000001"] {
        for path in
            ["", "link", MANIFEST, FIRST].map(|name| directory.path(name)).iter().chain([&elsewhere.path("link")])
        {
            assert!(matches!(run(&format!("check {repair}"), path), Err(Error::InUse(_))), "{repair} {path:?}");
        }
    }
    assert_eq!(directory.files(), before);
    directory.expect("check", Status::TornTail);
}

#[test]
fn every_repair_tells_the_sidecar_before_it_changes_a_file() {
    for repair in ["--fix", "--reseal", "--undo-flush", "--truncate-to 1800000001"] {
        let directory = Directory::with(&[&["SET a 1", "FLUSHALL", "SET b hello", "SET c 1", ""]]);
        let (marker, line) = (directory.path(".perdure/repaired"), format!("check {repair}"));
        fs::create_dir(directory.path(".perdure")).unwrap();
        directory.expect("check --fix", Status::Sound);
        if matches!(repair, "--fix" | "--reseal") {
            directory.edit(FIRST, "hello", "jello");
        }
        run(&format!("{line} --dry-run"), &directory.path("")).unwrap();
        assert!(!marker.exists(), "{repair}");

        fs::create_dir(&marker).unwrap();
        assert_says(&directory.refusal(&line), &[".perdure/repaired"]);
        fs::remove_dir(&marker).unwrap();
        let elsewhere = Directory::empty();
        std::os::unix::fs::symlink(directory.path("appendonlydir"), elsewhere.path("link")).unwrap();
        let path = if repair == "--reseal" { elsewhere.path("link") } else { directory.path("") };
        assert_eq!(run(&line, &path).unwrap().0, Status::Sound, "{repair}");
        assert_eq!(fs::read(marker).unwrap(), b"", "{repair}");
    }
    let directory = Directory::with(&[&["SET a 1", "FLUSHALL"]]);
    directory.expect("check --undo-flush", Status::Sound);
    assert!(!directory.path(".perdure").exists());
}

#[test]
fn new_files_are_as_private_as_the_old() {
    let directory = Directory::with(&[&["SET a 1", "FLUSHALL", "SET b 1"]]);
    fs::set_permissions(directory.path(FIRST), Permissions::from_mode(0o600)).unwrap();
    directory.expect("check --undo-flush", Status::Sound);
    directory.expect("check --truncate-to 1800000001", Status::Sound);
    let files = directory.files().into_keys().filter(|path| path.to_string_lossy().contains("incr"));
    assert_eq!(files.map(|path| path.metadata().unwrap().permissions().mode() & 0o777).collect::<Vec<_>>(), [0o600; 3]);
}

#[test]
fn the_directories_of_redis_and_valkey_are_sound() {
    for (kind, preamble) in [(Kind::Redis, "yes"), (Kind::Redis, "no"), (Kind::Valkey, "yes")] {
        let mut server = Server::new(kind).with("appendonly", "yes").with("aof-use-rdb-preamble", preamble).started();
        let mut client = server.client();
        client.run("HSET h f v");
        client.rewrite_log();
        client.run("SET a 1 EX 1000");
        server.stop();
        let (status, report) = run("check", server.dir()).unwrap();
        assert_eq!(status, Status::Sound, "{report}");
        assert_says(
            &report,
            &["2 keys (1 hash, 1 string) in 1 database, 1 with an expiry", "2 commands (2 without a seal)"],
        );
    }
}
