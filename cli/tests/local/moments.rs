//! Restoring a moment of a cache that ships its log.

use std::fs;
use std::process::Command;

use jiff::{SignedDuration, Timestamp};
use perdure_backup_tests::{Cache, assert_says, files, finish};
use perdure_harness::{Content, Kind, Process, Server, program, tool, wait_until};

use crate::specs::manifest;

pub const SHIPPING: &str = "backup: {targets: [{name: nearby, volume: {path: backups}, continuous: {interval: 1s}}]}";

/// Waits until all that has been written so far can be restored.
pub fn wait_for_shipping(cache: &Cache) {
    let now = Some(Timestamp::now());
    cache.wait_for_status("the log is shipped", |status| {
        let shipping = status.targets.first().and_then(|target| target.shipping.as_ref());
        shipping.is_some_and(|shipping| shipping.archived_until >= now)
    });
}

pub fn shipping_cache() -> Cache {
    let cache = Cache::new(SHIPPING).started();
    wait_for_shipping(&cache);
    cache
}

/// A millisecond after every earlier write and before every later one.
fn moment() -> Timestamp {
    let moment = Timestamp::from_millisecond(Timestamp::now().as_millisecond() + 1).expect("a valid time");
    wait_until("the moment has passed", || Timestamp::now() > moment + SignedDuration::from_millis(2));
    moment
}

/// Restores with these further arguments, and returns what was said and what a server then holds.
fn restore(cache: &Cache, arguments: &[&str], kind: Kind, appendonly: &str) -> (String, Content) {
    let server = Server::new(kind).with("appendonly", appendonly);
    let output = finish(cache.command("restore cache.yaml --dir").arg(server.dir()).args(arguments), true);
    (output, server.started().content())
}

/// Writes across a backup, a rewrite and a restart, and returns what the cache held at three moments.
fn live(cache: &mut Cache) -> Vec<(Timestamp, Content)> {
    let mut states = vec![(cache.fill(), moment())];
    let mut client = cache.client();
    client.run("SELECT 9");
    client.run("INCR counter");
    cache.back_up();
    client.run("INCR counter");
    client.call(&["SET", "awkward", "\0\r\n#TS:1\r\n#S:0 0 0\r\n"]);
    client.rewrite_log();
    client.run("INCR counter");
    states.push((cache.content(), moment()));
    cache.stop();
    cache.start();
    states.push((cache.fill(), moment()));
    cache.client().run("FLUSHALL");
    cache.client().run("SET after-the-flush 1");
    cache.stop();
    states.into_iter().map(|(content, time)| (time, content)).collect()
}

#[test]
fn each_moment_comes_back_in_every_server_with_the_log_replayed_or_kept() {
    let mut cache = shipping_cache();
    let states = live(&mut cache);
    for ((time, content), kind) in states.iter().zip([Kind::Perdure, Kind::Redis, Kind::Valkey]) {
        let typed =
            time.to_zoned(jiff::tz::TimeZone::get("Asia/Kolkata").unwrap()).strftime("%F %T%.3f %Q").to_string();
        let (output, restored) = restore(&cache, &["--time", &typed], kind, "no");
        restored.assert_same_as(content, &format!("{kind:?} at {time}"));
        assert_says(&output, &format!("{} keys as of {time:.3}.", content.len()));

        let (output, restored) = restore(&cache, &["--time", &typed, "--keep-log"], kind, "yes");
        restored.assert_same_as(content, &format!("{kind:?} from the log at {time}"));
        assert_says(&output, "start the server with appendonly yes");
    }
    let (output, restored) = restore(&cache, &["--before-last-flush"], Kind::Perdure, "yes");
    restored.assert_same_as(&states[2].1, "before the flush");
    assert_says(&output, "just before the FLUSHALL of");
    assert_eq!(restore(&cache, &[], Kind::Perdure, "yes").1.len(), 1);

    let listing = cache.succeeds("backups cache.yaml");
    let window = listing.lines().skip_while(|line| !line.contains("RESTORABLE FROM")).nth(1).unwrap();
    let [from, to] = [0, 1].map(|column| window.split_whitespace().nth(column).unwrap());
    assert_eq!([from, to].map(|end| restore(&cache, &["--time", end], Kind::Perdure, "no").1.len()), [0, 1]);
    let past_the_end = to.parse::<Timestamp>().unwrap() + SignedDuration::from_millis(1);
    let refusal = cache.fails(&format!("restore cache.yaml --dir other --time {past_the_end}"));
    assert_says(&refusal, &format!("it covers {from} to {to}"));
}

#[test]
fn an_encrypted_log_is_replayed_by_hand_with_age_zstd_and_stock_redis() {
    let mut cache = Cache::new("");
    finish(Command::new(tool("age-keygen")).arg("-o").arg(cache.path("key")), true);
    let identity = serde_json::to_string(&fs::read_to_string(cache.path("key")).unwrap()).unwrap();
    let secret =
        format!("apiVersion: v1\nkind: Secret\nmetadata: {{name: key}}\nstringData: {{identity: {identity}}}\n");
    let spec = SHIPPING.replace("continuous", "encryption: {secret: key}, continuous");
    cache.write_manifest(format!("{secret}---\n{}", manifest(&spec)));
    cache.start();
    wait_for_shipping(&cache);
    let (time, content) = live(&mut cache).pop().unwrap();

    let page = include_str!("../../../docs/reference/restore-by-hand.md");
    let steps = page
        .split_once("## Replaying the log")
        .unwrap()
        .1
        .split_once("```sh\n")
        .unwrap()
        .1
        .split_once("```")
        .unwrap()
        .0;
    let archive = cache.path("backups/default/carts");
    let backup = files(&archive.join("bases"), ".rdb.zst.age").remove(1);
    let redis = Server::new(Kind::Redis).with("appendonly", "yes");
    let path = format!("{}:{}", tool("age").parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut shell = Command::new("sh");
    shell.args(["-ec", steps]).env("PATH", path).env("ARCHIVE", archive).env("KEY", cache.path("key"));
    shell.env("BACKUP", backup.file_prefix().unwrap()).env("UNTIL", time.as_millisecond().to_string());
    finish(shell.current_dir(redis.dir()), true);
    redis.started().content().assert_same_as(&content, "restored by hand");
}

#[test]
fn keys_that_have_expired_by_now_are_counted_and_gone() {
    // The keys must outlive the backup, however slow the machine is.
    let attempt = |seconds| {
        let mut cache = shipping_cache();
        let mut client = cache.client();
        let deadline = Timestamp::now() + SignedDuration::from_secs(seconds);
        let mut set = |key: &str| client.run(&format!("SET {key} v PXAT {}", deadline.as_millisecond()));
        for key in ["a", "b", "rescued"] {
            set(key);
        }
        let backup = cache.back_up();
        set("c");
        client.run("PERSIST rescued");
        let time = moment();
        cache.stop();
        wait_until("the deadline has passed", || Timestamp::now() > deadline);
        (time < deadline).then_some((cache, backup, time))
    };
    let (cache, backup, time) = [5, 15, 45].into_iter().find_map(attempt).expect("a backup of three keys takes 45 s");

    let name = backup.split_whitespace().find(|word| word.starts_with("0000000")).unwrap();
    let (output, content) = restore(&cache, &["--backup", name], Kind::Perdure, "yes");
    assert_says(&output, "3 keys have expired");
    assert!(content.is_empty());
    let (output, content) = restore(&cache, &["--time", &time.to_string()], Kind::Perdure, "yes");
    assert_says(&output, "3 keys have expired");
    assert_eq!(content.len(), 1);
}

#[test]
fn a_dry_run_prints_the_plan_and_a_restore_without_a_server_keeps_the_log() {
    let mut cache = shipping_cache();
    let content = cache.fill();
    cache.stop();
    let plan = cache.succeeds("restore cache.yaml --dry-run --dir other");
    for line in ["Would restore the data as of", "backup 00000001-", "log of history", "Nothing was written"] {
        assert_says(&plan, line);
    }
    assert!(!cache.path("other").exists());
    assert_says(&cache.fails("restore cache.yaml --dry-run --before-last-flush"), "holds no FLUSHALL");

    // A link in another directory, since the program looks for the server beside itself.
    let alone = tempfile::tempdir_in(program("perdure").parent().unwrap()).unwrap();
    fs::hard_link(program("perdure"), alone.path().join("perdure")).unwrap();
    let redis = Server::new(Kind::Redis).with("appendonly", "yes");
    let mut command = Command::new(alone.path().join("perdure"));
    command.env("PATH", "").arg("restore").arg(cache.path("cache.yaml")).arg("--dir").arg(redis.dir());
    assert_says(&finish(&mut command, true), "There is no dump.rdb");
    redis.started().content().assert_same_as(&content, "from the log");
}

#[test]
fn an_ambiguous_wish_is_refused() {
    let cache = Cache::new(SHIPPING);
    for (arguments, reason) in [
        ("--time 2026-12-21T09:30:00", "no time zone"),
        ("--time 2026-12-21T09:30:00Z --before-last-flush", "cannot be used with"),
        ("--backup 1-x --before-last-flush", "cannot be used with"),
    ] {
        let mut process = Process::spawn(&mut cache.command(&format!("restore cache.yaml --dir data {arguments}")));
        assert_eq!(process.wait_for_exit().code(), Some(2));
        assert_says(&process.log(), reason);
    }
}
