//! RDB copies and AOF directories come back as they were, and what is not sound is not backed up.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::PathBuf;

use perdure_harness::{Kind, NumberedWriters, Port, Process, Server, children_of, wait_for, wait_until};
use rustix::process::{Pid, Signal, kill_process};

use crate::rig::{PERCENTAGE, Rig, address, fails_with, fill, on_both, outcome, server};

on_both!(
    an_rdb_copy_is_fresh_and_starts_with_the_log_off_or_on,
    an_aof_directory_comes_back_with_either_kind_of_base,
    backups_under_writes_and_rewrites_hold_all_that_was_acknowledged,
    a_running_rewrite_is_waited_for,
    an_unfinished_transaction_is_left_out,
    damaged_files_are_not_backed_up,
    the_user_in_the_manual_may_do_all_that_is_needed,
    what_cannot_give_a_true_backup_is_refused,
);

fn part(server: &Server, suffix: &str) -> PathBuf {
    let paths = fs::read_dir(server.dir().join("appendonlydir")).expect("there is a log").flatten();
    paths.map(|entry| entry.path()).find(|path| path.to_string_lossy().ends_with(suffix)).expect("it has such a part")
}

fn append(server: &Server, bytes: &str) {
    let mut file = OpenOptions::new().append(true).open(part(server, ".incr.aof")).expect("the log can be opened");
    file.write_all(bytes.as_bytes()).expect("the log can be written");
}

fn an_rdb_copy_is_fresh_and_starts_with_the_log_off_or_on(kind: Kind) {
    let (rig, source) = (Rig::new(), server(kind, "no").with("dbfilename", "other name.rdb").started());
    fill(&source, "saved");
    source.client().run("SAVE");
    fill(&source, "later");
    let printed = rig.backup(&source, &[]).expect("the backup succeeds");
    assert!(printed.contains("near 00000001-"), "{printed}");
    for appendonly in ["no", "yes"] {
        let mut restored = rig.restored(kind, appendonly, &[]);
        restored.crash_and_restart();
        restored.content().assert_same_as(&source.content(), appendonly);
    }
}

fn an_aof_directory_comes_back_with_either_kind_of_base(kind: Kind) {
    for (preamble, object) in [("yes", ".rdb.zst"), ("no", ".base.aof.zst")] {
        let source = server(kind, "yes").with("aof-use-rdb-preamble", preamble).with("aof-timestamp-enabled", "yes");
        let (rig, source) = (Rig::new(), source.with("appenddirname", "log").with("appendfilename", "a b").started());
        fill(&source, "base");
        source.client().rewrite_log();
        fill(&source, "increment");
        rig.backup(&source, &[]).expect("the backup succeeds");
        assert_eq!((rig.objects("near", object).len(), rig.objects("near", ".incr.aof.zst").len()), (1, 1));
        assert_eq!(source.client().config(PERCENTAGE), "77");
        assert_eq!(source.client().info_number("rdb_saves"), 0);
        assert_eq!(fs::read_dir(source.dir().join(".perdure/stock")).expect("it is there").count(), 0);

        let mut restored = rig.restored(kind, "yes", &[]);
        for server in [&source, &restored] {
            fill(server, "after");
        }
        restored.restart();
        restored.content().assert_same_as(&source.content(), preamble);
    }
}

fn backups_under_writes_and_rewrites_hold_all_that_was_acknowledged(kind: Kind) {
    let (rig, source) = (Rig::new(), server(kind, "yes").with("auto-aof-rewrite-min-size", "32kb").started());
    let writers = NumberedWriters::start(&source);
    let backups = ["aof", "rdb", "aof", "aof"].map(|form| {
        let rewrites = source.client().info_number("aof_rewrites");
        wait_until("the log is rewritten", || source.client().info_number("aof_rewrites") > rewrites);
        let mark = writers.mark();
        let printed = rig.backup(&source, &["--form", form]).expect("the backup succeeds");
        (mark, printed.lines().find_map(|line| line.strip_prefix("near ")).expect("it prints the name").to_owned())
    });
    let ledger = writers.finish();
    for (mark, name) in backups {
        ledger.assert_kept_up_to(&mark, &rig.restored(kind, "yes", &["--backup", &name]));
    }
}

fn a_running_rewrite_is_waited_for(kind: Kind) {
    let (rig, mut source) = (Rig::new(), server(kind, "yes").with("rdb-key-save-delay", "100000000").started());
    fill(&source, "before");
    source.client().run("BGREWRITEAOF");
    fails_with(rig.backup(&source, &["--wait", "1"]), "gave up after 1 s of waiting until the server's rewrite ends");
    let backup = rig.spawn("backup", &["--server", &address(&source)]);
    wait_until("the backup waits", || backup.log().contains("waiting until the server's rewrite ends"));
    fill(&source, "during");
    assert!(rig.objects("near", "").is_empty());

    // A rewrite that fails leaves a second increment.
    let child = wait_for("the server has forked", || children_of(source.process().pid()).pop());
    kill_process(Pid::from_raw(child as i32).expect("it is not zero"), Signal::KILL).expect("it can be killed");
    outcome(backup).expect("the backup succeeds");
    assert_eq!(rig.objects("near", ".incr.aof.zst").len(), 2);
    rig.restored(kind, "yes", &[]).content().assert_same_as(&source.content(), "the restore");
}

fn an_unfinished_transaction_is_left_out(kind: Kind) {
    let (rig, source) = (Rig::new(), server(kind, "yes").started());
    fill(&source, "whole");
    append(&source, "*1\r\n$5\r\nMULTI\r\n*1\r\n$8\r\nFLUSHALL\r\n*3\r\n$3\r\nSE");
    rig.backup(&source, &[]).expect("the backup succeeds");
    rig.restored(kind, "yes", &[]).content().assert_same_as(&source.content(), "the restore");
}

fn damaged_files_are_not_backed_up(kind: Kind) {
    let (rig, source) = (Rig::new(), server(kind, "yes").started());
    append(&source, "garbage\r\n");
    fails_with(rig.backup(&source, &[]), "incr.aof is damaged, and was not backed up: there is no valid command");

    source.client().rewrite_log();
    wait_until("the old parts are gone", || part(&source, ".base.rdb").to_string_lossy().contains(".2."));
    let base = source.dir().join("appendonlydir/appendonly.aof.2.base.rdb");
    let mut bytes = fs::read(&base).expect("the base is readable");
    bytes[20] ^= 1;
    fs::write(base, bytes).expect("the base can be written");
    fails_with(rig.backup(&source, &[]), "does not match its checksum");
    assert!(rig.objects("near", "").is_empty());
    assert_eq!(source.client().config(PERCENTAGE), "77");
}

fn the_user_in_the_manual_may_do_all_that_is_needed(kind: Kind) {
    let rig = Rig::new();
    let socket = rig.path("redis.sock").display().to_string();
    let source = server(kind, "yes").with("unixsocket", &socket).with("requirepass", "of the default user").started();
    let manual = include_str!("../../../docs/reference/stock-redis.md");
    let line = manual.lines().find(|line| line.starts_with("ACL SETUSER")).expect("the manual has the command");
    source.client().run(&line.replace("PASSWORD", "hunter2"));

    fs::write(rig.path("password"), "hunter2\n").expect("the file can be written");
    for form in ["rdb", "aof"] {
        let arguments = ["--server", &socket, "--user", "backup", "--password-file", "password", "--form", form];
        rig.run("backup", &arguments).expect("the backup succeeds");
    }
    let with = |password| {
        outcome(Process::spawn(rig.command("backup", &["--server", &socket]).env("REDISCLI_AUTH", password)))
    };
    with("of the default user").expect("the backup succeeds");
    assert!(!fails_with(with("hunter3"), "WRONGPASS").contains("hunter3"));
    fails_with(rig.backup(&source, &[]), "NOAUTH");
}

fn what_cannot_give_a_true_backup_is_refused(kind: Kind) {
    let (rig, mut source) = (Rig::new(), server(kind, "no").started());
    fails_with(rig.backup(&source, &["--form", "aof"]), "has its log off");
    fails_with(rig.backup(&source, &["--target", "far"]), "no backup target named \"far\"");
    fails_with(rig.backup(&source, &["--dir", "missing"]), "cannot read the server's directory");

    source.client().run("SAVE");
    fs::create_dir(rig.path("stale")).expect("a directory can be made");
    fs::copy(source.dir().join("dump.rdb"), rig.path("stale/dump.rdb")).expect("the file can be copied");
    fails_with(rig.backup(&source, &["--dir", "stale"]), "left no new stale/dump.rdb");

    fs::remove_file(source.dir().join("dump.rdb")).expect("the file can be removed");
    fs::create_dir(source.dir().join("dump.rdb")).expect("a directory can be made");
    fails_with(rig.backup(&source, &[]), "BGSAVE failed");

    let nobody = Port::reserve();
    source.client().run(&format!("REPLICAOF 127.0.0.1 {nobody}"));
    fails_with(rig.backup(&source, &[]), "no link to its primary");
    source.kill();
    fails_with(rig.backup(&source, &[]), "does not answer");
    assert!(rig.objects("near", "").is_empty());
}
