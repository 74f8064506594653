//! A filesystem that is really full: nothing acknowledged is lost, reads go on, and writes resume unaided.

use std::fs;
use std::thread;

use perdure_crash_tests::SmallDisk;
use perdure_harness::{Client, Random, Reply, Server, wait_until};

use crate::setup::{fill, get, logging_server, wait_until_tidy};

const PAGE_BYTES: u64 = 4096;

/// So that the server meets the very end of the disk, as it does once its reserve is used up.
fn without_reserve(disk: &SmallDisk) -> Server {
    logging_server().in_dir(disk.data_dir()).with("disk-reserve-max-size", "0")
}

/// Sets `written:0`, `written:1` and so on, up to 2 MB or the first refusal. Returns how many were acknowledged.
fn write_until_refused(mut client: Client) -> usize {
    let set = |index: &usize| client.call(&["SET", &format!("written:{index}"), &"x".repeat(5000)]) == Reply::ok();
    (0..400).take_while(set).count()
}

fn wait_until_writable(server: &Server) {
    wait_until("writes resume", || !server.client().ask("INCR resumed").is_error());
}

#[test]
fn a_log_that_cannot_grow_refuses_writes_serves_reads_and_recovers() {
    for appendfsync in ["always", "everysec", "no"] {
        let Some(disk) = SmallDisk::mount() else { return };
        let mut server = without_reserve(&disk).with("appendfsync", appendfsync).started();
        let (mut client, writer) = (server.client(), server.client());
        client.run("SET a 1");
        disk.fill_leaving(10 * PAGE_BYTES);
        // The write that meets the end of the disk may be refused, or may wait for room.
        let writer = thread::spawn(|| write_until_refused(writer));
        wait_until("the log cannot be written", || client.info_field("aof_last_write_status") == "err");
        let refusal = client.ask("SET a 2");
        assert!(refusal.is_error_starting("MISCONF") && format!("{refusal:?}").contains("No space"), "{refusal:?}");
        assert_eq!(client.run("GET a"), Reply::bulk("1"));

        disk.make_room();
        wait_until_writable(&server);
        assert_eq!(client.info_field("aof_last_write_status"), "ok");
        let acknowledged = writer.join().unwrap();
        let before = server.content();
        server.crash_and_restart();
        server.content().assert_same_as(&before, appendfsync);
        assert!(acknowledged > 0 && (0..acknowledged).all(|index| get(&server, &format!("written:{index}")).is_some()));
    }
}

#[test]
fn a_kill_on_a_full_disk_loses_nothing_acknowledged_and_the_server_starts_there() {
    for appendfsync in ["always", "everysec"] {
        let Some(disk) = SmallDisk::mount() else { return };
        let mut server = without_reserve(&disk).with("appendfsync", appendfsync).started();
        let (mut client, mut writer) = (server.client(), server.client());
        disk.fill_leaving(10 * PAGE_BYTES);
        let writer = thread::spawn(move || {
            let mut append = || writer.try_call(&["RPUSH", "list", &"x".repeat(5000)]);
            (0..).take_while(|_| append().is_ok_and(|reply| !reply.is_error())).count()
        });
        wait_until("the log cannot be written", || client.info_field("aof_last_write_status") == "err");
        server.kill();
        let acknowledged = writer.join().unwrap() as i64;

        disk.fill_leaving(0);
        server.start();
        let held = server.client().run("LLEN list").integer();
        assert!(acknowledged > 0 && (acknowledged..=acknowledged + 1).contains(&held), "{held} of {acknowledged}");
        disk.make_room();
        wait_until_writable(&server);
        let before = server.content();
        server.crash_and_restart();
        server.content().assert_same_as(&before, appendfsync);
    }
}

/// A server on `disk` with a log and a snapshot of about 25 pages each.
fn server_with_data(disk: &SmallDisk) -> Server {
    let server = without_reserve(disk).started();
    let (mut client, mut random) = (server.client(), Random::new(1));
    client.pipeline((0..100).map(|index| [b"SET".to_vec(), format!("random:{index}").into(), random.bytes(1000)]));
    client.rewrite_log();
    client.run("SAVE");
    wait_until_tidy(&server);
    server
}

#[test]
fn a_save_that_does_not_fit_leaves_the_old_snapshot_and_no_temporary_file() {
    let Some(disk) = SmallDisk::mount() else { return };
    let server = server_with_data(&disk);
    let (mut client, snapshot) = (server.client(), server.dir().join("dump.rdb"));
    let old = fs::read(&snapshot).unwrap();
    for pages in [0, 1, 12, old.len() as u64 / PAGE_BYTES] {
        fill(&mut client, 1);
        disk.fill_leaving(pages * PAGE_BYTES);
        assert!(client.ask("SAVE").is_error());
        client.run("BGSAVE");
        client.wait_for_background_jobs();
        assert_eq!(client.info_field("rdb_last_bgsave_status"), "err");
        wait_until_tidy(&server);
        assert!(fs::read(&snapshot).unwrap() == old, "with {pages} pages free");
        disk.make_room();
    }
    client.run("SAVE");
    assert!(fs::read(&snapshot).unwrap() != old);
}

#[test]
fn a_rewrite_may_run_out_of_room_at_any_page() {
    let mut outcomes = Vec::new();
    for pages in 0..32 {
        let Some(disk) = SmallDisk::mount() else { return };
        let mut server = server_with_data(&disk);
        let mut client = server.client();
        client.run("INCR appended");
        disk.fill_leaving(pages * PAGE_BYTES);
        let started = !client.ask("BGREWRITEAOF").is_error();
        client.wait_for_background_jobs();
        outcomes.push(started && client.info_field("aof_last_bgrewrite_status") == "ok");
        wait_until_tidy(&server);
        // A new increment and a new manifest may each have taken a page.
        if pages < 3 {
            disk.make_room();
            wait_until_writable(&server);
        }
        assert_eq!(client.run("INCR appended"), Reply::Integer(2), "with {pages} pages free");
        let before = server.content();
        server.crash_and_restart();
        server.content().assert_same_as(&before, &format!("with {pages} pages free"));
    }
    assert!(!outcomes[0] && outcomes[31], "the rewrites did not span from too little room to enough: {outcomes:?}");
}
