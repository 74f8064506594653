//! A filesystem that is really full: deleting data frees room, and nothing else is lost.

use std::thread;

use perdure_crash_tests::SmallDisk;
use perdure_harness::{Client, Kind, Random, Reply, Server, wait_until};

use crate::setup::{logging_server, saving_server};

const VALUE_BYTES: usize = 20_000;

fn set(random: &mut Random, name: String) -> [Vec<u8>; 3] {
    [b"SET".to_vec(), name.into(), random.bytes(VALUE_BYTES)]
}

/// Eight clients at once write twice what the disk takes.
fn overfill(server: &Server) {
    let write = |(mut client, seed): (Client, u64)| {
        let mut random = Random::new(seed);
        thread::spawn(move || client.pipeline((0..100).map(|index| set(&mut random, format!("{seed}:{index}")))))
    };
    let writers: Vec<_> = (0..8).map(|seed| (server.client(), seed)).map(write).collect();
    let replies: Vec<_> = writers.into_iter().flat_map(|writer| writer.join().expect("a writer ends")).collect();
    let (acknowledged, refused): (Vec<_>, Vec<_>) = replies.iter().partition(|reply| **reply == Reply::ok());
    assert!(refused.iter().all(|reply| reply.is_error_starting("MISCONF No space left")), "{refused:?}");
    assert!(acknowledged.len() * VALUE_BYTES > 7_000_000);
    assert_eq!(server.client().run("DBSIZE").integer(), acknowledged.len() as i64);
    wait_until("the disk is full", || server.client().info_field("disk_full") == "1");
}

/// One at a time.
fn delete_all_but(client: &mut Client, count: usize) {
    for key in client.run("KEYS *").into_items().iter().skip(count) {
        assert_eq!(client.call(&["DEL", &key.text()]), Reply::Integer(1));
    }
}

fn wait_until_room(server: &Server) {
    let write = || server.client().call(&["SET", "large", &"x".repeat(2 << 20)]) == Reply::ok();
    wait_until("there is room for a large write", write);
}

#[test]
fn deletes_outlast_kills_on_a_full_disk_and_a_rewrite_frees_the_room() {
    let Some(disk) = SmallDisk::mount() else { return };
    let mut server = logging_server().in_dir(disk.data_dir()).started();
    overfill(&server);
    delete_all_but(&mut server.client(), 200);
    let content = server.content();
    server.kill();
    disk.fill_leaving(0);
    server.start();
    server.content().assert_same_as(&content, "after a start on the full disk");
    let mut client = server.client();
    assert!(client.ask("SET a 1").is_error_starting("MISCONF No space left"));
    let refusal = client.ask("BGREWRITEAOF");
    assert!(refusal.is_error() && format!("{refusal:?}").contains("No space"), "{refusal:?}");

    delete_all_but(&mut client, 10);
    wait_until("a rewrite succeeds", || !client.ask("BGREWRITEAOF").is_error());
    wait_until_room(&server);
    client.wait_for_background_jobs();
    let content = server.content();
    assert_eq!(client.run("DBSIZE").integer(), 11);
    for kind in [Kind::Perdure, Kind::Redis, Kind::Valkey] {
        server.kill();
        server.set_kind(kind);
        server.start();
        server.content().assert_same_as(&content, &format!("in {kind:?}"));
    }
}

#[test]
fn with_snapshots_alone_deletes_and_flushall_free_the_room() {
    for keys_left in [10, 0] {
        let Some(disk) = SmallDisk::mount() else { return };
        let mut server = saving_server().in_dir(disk.data_dir()).started();
        let (mut client, mut random) = (server.client(), Random::new(1));
        client.pipeline((0..200).map(|index| set(&mut random, index.to_string())));
        client.run("SAVE");
        disk.fill_leaving(0);
        client.run("BGSAVE");
        wait_until("writes are refused", || client.ask("SET 0 0").is_error_starting("MISCONF"));
        if keys_left > 0 {
            delete_all_but(&mut client, keys_left)
        } else {
            _ = client.run("FLUSHALL")
        }
        wait_until("a save succeeds", || client.info_field("rdb_last_bgsave_status") == "ok");
        server.crash_and_restart();
        assert_eq!(server.client().run("DBSIZE").integer(), keys_left as i64);
        wait_until_room(&server);
    }
}

#[test]
fn replicas_whose_disks_are_as_full_log_the_deletes_and_free_their_room_unasked() {
    let (Some(first), Some(second)) = (SmallDisk::mount(), SmallDisk::mount()) else { return };
    let primary = logging_server().in_dir(first.data_dir()).with("repl-diskless-sync-delay", "0").started();
    let following = format!("replicaof 127.0.0.1 {}\n", primary.port());
    let mut replica = logging_server().in_dir(second.data_dir()).with_config_file(following).started();
    wait_until("the link is up", || replica.client().info("replication")["master_link_status"] == "up");
    overfill(&primary);
    let mut client = primary.client();
    delete_all_but(&mut client, 200);
    assert_eq!(client.run("WAITAOF 1 1 0").into_items(), [Reply::Integer(1), Reply::Integer(1)]);
    second.fill_leaving(0);

    delete_all_but(&mut client, 5);
    wait_until_room(&primary);
    client.run("DEL large");
    assert_eq!(client.run("WAITAOF 1 1 0").into_items(), [Reply::Integer(1), Reply::Integer(1)]);
    wait_until("the replica has room", || replica.client().info_field("disk_full") == "0");
    assert_eq!(client.info_number("sync_full"), 1);
    replica.crash_and_restart();
    replica.content().assert_same_as(&primary.content(), "on the replica");
}
