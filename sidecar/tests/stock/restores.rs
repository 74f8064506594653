//! A restore takes the best backup that is sound, and never overwrites or starts empty unasked.

use std::fs;
use std::process::Command;

use perdure_harness::{Kind, Process, tool};
use serde_json::json;

use crate::rig::{Rig, fails_with, fill, server};

#[test]
fn a_restore_needs_a_backup_and_an_empty_directory_unless_it_is_told_otherwise() {
    let (rig, source) = (Rig::new(), server(Kind::Redis, "yes").started());
    let empty = rig.path("empty");
    fails_with(rig.restore(&empty, &[]), "no target holds a backup");
    assert!(rig.restore(&empty, &["--if-exists"]).unwrap().contains("nothing was restored"));

    rig.backup(&source, &[]).unwrap();
    fails_with(rig.restore(source.dir(), &[]), "is not empty");
    assert!(rig.restore(source.dir(), &["--if-empty"]).unwrap().contains("nothing was restored"));
    fails_with(rig.restore(&empty, &["--backup", "other"]), "no backup named");
    assert!(rig.restore(&empty, &["--if-empty", "--if-exists"]).unwrap().contains("`appendonly yes`"));

    fs::remove_dir_all(rig.path("near")).unwrap();
    fails_with(rig.restore(&rig.path("other"), &["--if-exists"]), "does not exist");
}

#[test]
fn a_dead_or_damaged_target_stops_no_backup_and_only_a_person_settles_for_older_data() {
    let (rig, source) = (Rig::new(), server(Kind::Valkey, "yes").started());
    rig.configure(json!([rig.volume("dead"), rig.volume("behind"), rig.volume("near")]), &[]);
    fs::remove_dir(rig.path("dead")).unwrap();
    fill(&source, "first");
    let first = source.content();
    let log = fails_with(rig.backup(&source, &[]), "target dead: ");
    assert!(log.contains("behind 00000001-") && log.contains("near 00000001-"), "{log}");
    fill(&source, "second");
    rig.backup(&source, &["--target", "near"]).unwrap();
    fails_with(rig.restore(&rig.path("data"), &[]), "`--target near` settles for");
    fs::create_dir(rig.path("dead")).unwrap();
    rig.restored(Kind::Valkey, "yes", &[]).content().assert_same_as(&source.content(), "the newest");

    let increment = rig.objects("near", ".incr.aof.zst").pop().unwrap();
    let mut bytes = fs::read(&increment).unwrap();
    bytes[20] ^= 1;
    fs::write(increment, bytes).unwrap();
    fails_with(rig.restore(&rig.path("data"), &["--target", "near"]), "incr.aof.zst is damaged");
    assert!(!rig.path("data/appendonlydir").exists());
    fails_with(rig.restore(&rig.path("data"), &[]), "`--target behind` settles for");
    rig.restored(Kind::Valkey, "yes", &["--target", "behind"]).content().assert_same_as(&first, "the next best");
}

#[test]
fn a_server_with_its_log_off_does_not_come_up_empty_beside_a_restored_log() {
    let (rig, source) = (Rig::new(), server(Kind::Redis, "yes").started());
    fill(&source, "logged");
    rig.backup(&source, &[]).unwrap();
    rig.restore(&rig.path("data"), &[]).unwrap();
    for name in ["redis-server", "valkey-server"] {
        let mut command = Command::new(tool(name));
        command.current_dir(rig.path("data")).args(["--port", "0", "--unixsocket", "s", "--appendonly", "no"]);
        let mut server = Process::spawn(&mut command);
        assert!(!server.wait_for_exit().success() && server.log().contains("Wrong signature"), "{}", server.log());
    }
}

#[test]
fn perdure_starts_from_a_stock_servers_backup() {
    let (rig, source) = (Rig::new(), server(Kind::Redis, "yes").started());
    fill(&source, "moved");
    rig.backup(&source, &[]).unwrap();
    rig.restored(Kind::Perdure, "yes", &[]).content().assert_same_as(&source.content(), "Perdure");
}
