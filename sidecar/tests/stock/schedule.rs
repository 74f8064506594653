//! `stock run` takes the backups that are due, reports them, and prunes.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use perdure_harness::{Kind, wait_for, wait_until};
use serde_json::json;

use crate::rig::{PERCENTAGE, Rig, address, fails_with, fill, server};

#[test]
fn a_backup_that_is_due_is_retried_until_the_server_is_up_and_is_not_repeated() {
    let (rig, mut source) = (Rig::new(), server(Kind::Redis, "yes"));
    let arguments = ["--server", &address(&source)];
    let heartbeat = TcpListener::bind("127.0.0.1:0").unwrap();
    heartbeat.set_nonblocking(true).unwrap();
    let mut target = rig.volume("near");
    target["schedule"] = json!("0 0 29 2 *");
    target["heartbeat"] = json!({"urlSecret": "alarm"});
    let url = format!("http://{}/alive", heartbeat.local_addr().unwrap());
    rig.configure(json!([target]), &[("alarm", json!({"url": url}))]);

    let mut sidecar = rig.spawn("run", &arguments);
    wait_until("the sidecar retries", || sidecar.log().contains("target near: the server does not answer"));
    heartbeat.accept().unwrap_err();
    source.start();
    let (mut call, _) = wait_for("the heartbeat is called", || heartbeat.accept().ok());
    assert_eq!(rig.objects("near", ".json").len(), 1);
    assert!(BufReader::new(&call).lines().next().unwrap().unwrap().starts_with("GET /alive "));
    call.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").unwrap();
    wait_until("the backup is done", || sidecar.log().contains("is verified"));
    sidecar.kill();

    // What a kill in the middle of a later backup would have left.
    fs::write(source.dir().join(".perdure/stock/held-percentage"), "77").unwrap();
    source.client().set_config(PERCENTAGE, "0");
    let sidecar = rig.spawn("run", &arguments);
    wait_until("the hold ends", || source.client().config(PERCENTAGE) == "77");
    wait_until("the sidecar plans", || sidecar.log().contains("the next backup is due at"));
    assert_eq!(rig.objects("near", ".json").len(), 1);
}

#[test]
fn retention_removes_every_part_of_an_old_backup() {
    let (rig, source) = (Rig::new(), server(Kind::Redis, "yes").started());
    let mut target = rig.volume("near");
    target["retention"] = json!({"hourly": 1, "daily": 0});
    rig.configure(json!([target]), &[]);
    for word in ["first", "second", "third"] {
        fill(&source, word);
        rig.backup(&source, &[]).unwrap();
    }
    assert_eq!(rig.objects("near", "").len(), 3, "a record, a base and an increment");
    rig.restored(Kind::Redis, "yes", &[]).content().assert_same_as(&source.content(), "the restore");
}

#[test]
fn a_target_without_a_schedule_gets_a_daily_backup_unless_told_never() {
    let (rig, source) = (Rig::new(), server(Kind::Redis, "yes").started());
    let mut target = rig.volume("near");
    rig.configure(json!([target]), &[]);
    let mut sidecar = rig.spawn("run", &["--server", &address(&source)]);
    wait_until("the sidecar plans", || sidecar.log().contains("the next backup is due at"));
    assert_eq!(rig.objects("near", ".json").len(), 1);
    sidecar.kill();

    target["schedule"] = json!("never");
    rig.configure(json!([target]), &[]);
    fails_with(rig.run("run", &["--server", "./redis.sock"]), "no target has a schedule");
}
