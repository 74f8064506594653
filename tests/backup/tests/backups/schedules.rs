//! What runs by the clock, and what tells the outside world about it.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver};
use std::thread;

use jiff::Timestamp;
use jiff::civil::time;
use perdure_backup_tests::{Cache, assert_says, secret};
use perdure_harness::{TIMEOUT, wait_for, wait_until};

use crate::setting::{
    CONTINUOUS, NEARBY, archive, backdate, flip_a_bit, hours_ago, name, overdue, records, restart_as_a_week_old,
    targets,
};

#[test]
fn each_target_keeps_its_schedule_in_its_own_time_zone() {
    let zones = ["Asia/Kolkata", "America/New_York"];
    let target =
        |n: usize| format!("name: t{n}, volume: {{path: t{n}}}, schedule: '10 3 * * *', timeZone: {}", zones[n]);
    let cache = Cache::new(&targets(&[&[&target(0)], &[&target(1)]])).started();
    let status = cache.wait_for_status("both are scheduled", |status| {
        status.targets.iter().filter(|target| target.next_run > Some(Timestamp::now())).count() == 2
    });
    for (target, zone) in status.targets.iter().zip(zones) {
        assert_eq!(target.next_run.unwrap().in_tz(zone).unwrap().time(), time(3, 10, 0, 0));
    }
}

/// A web server that gives these answers, one a call. It passes on each call's first line, with the number of backups
/// that the archive had at that moment.
fn monitor(archive: PathBuf, codes: &'static [u16]) -> (String, Receiver<(String, usize)>) {
    let listener = TcpListener::bind("127.0.0.1:0").expect("a free port");
    let url = format!("http://{}/ping/5ecret", listener.local_addr().expect("an address"));
    let (sender, calls) = mpsc::channel();
    thread::spawn(move || {
        for (code, mut stream) in codes.iter().zip(listener.incoming().flatten()) {
            let head: Vec<_> =
                BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
            let _ = sender.send((head[0].clone(), records(&archive).len()));
            let _ = write!(stream, "HTTP/1.1 {code} Whatever\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
        }
    });
    (url, calls)
}

#[test]
fn the_heartbeat_follows_each_verified_backup_and_nothing_else() {
    let cache = Cache::new(&targets(&[&[NEARBY, "heartbeat: {urlSecret: monitor}"]]));
    let (url, calls) = monitor(archive(&cache), &[503, 200, 200]);
    let mut cache = cache.with(&secret("monitor", &[("url", &format!("{url}\n"))])).started();
    let next_call = || calls.recv_timeout(TIMEOUT).expect("a call");

    fs::remove_dir(cache.path("backups")).unwrap();
    cache.fails("backup --dir data");
    assert_eq!(cache.target().backups_failed, 3);
    fs::create_dir(cache.path("backups")).unwrap();
    cache.back_up();
    let call = "GET /ping/5ecret HTTP/1.1".to_owned();
    assert_eq!([next_call(), next_call()], [(call.clone(), 1), (call.clone(), 1)], "a refused call is repeated");
    wait_until("the error is cleared", || cache.target().heartbeat_error.is_none());
    cache.back_up();
    assert_eq!(next_call(), (call, 2));

    cache.back_up();
    let error = wait_for("the monitor's absence shows", || cache.target().heartbeat_error);
    assert_says(&error, "cannot call the heartbeat URL");
    assert_eq!(cache.target().error, None);
    assert!(!(error + &cache.process().log()).contains("5ecret"));
}

#[test]
fn a_scheduled_drill_passes_and_then_catches_a_wrong_byte() {
    let mut cache = Cache::new(&targets(&[&[NEARBY, CONTINUOUS, &format!("drill: {{{}}}", overdue())]])).started();
    cache.wait_until_archived();
    cache.fill();
    cache.back_up();
    cache.fill();
    assert_eq!(cache.target().last_drill, None);
    restart_as_a_week_old(&mut cache);
    let passed = wait_for("the drill has run", || cache.target().last_drill);
    assert!(passed.passed, "{passed:?}");
    assert_says(&passed.summary, "plus the log has the same content");
    cache.kill_child("perdure-sidecar");
    assert_eq!(wait_for("the report is back", || cache.target().last_drill), passed);

    cache.stop();
    let base = records(&archive(&cache))[0].with_extension("rdb.zst");
    flip_a_bit(&base);
    backdate(&cache.dir().join(".perdure/drill-nearby.json"), "/finished", hours_ago(24));
    cache.start();
    let failed = wait_for("the drill has run again", || cache.target().last_drill.filter(|drill| !drill.passed));
    assert_says(&failed.error.unwrap(), &format!("{} is damaged", name(&base)));
}
