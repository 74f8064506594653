//! SIGKILL at random moments under numbered writes, while saves, rewrites and changes of mode are under way.

use perdure_crash_tests::{increments, orphans};
use perdure_harness::{Client, Mark, NumberedWriters, Random, Server, wait_until};

use crate::setup::{logging_server, saving_server, start_held, wait_until_tidy};

const KILLS: usize = 25;

/// Saves and rewrites take from no time to several times a round's length, so kills fall in all their phases.
fn vary_pace(client: &mut Client, random: &mut Random) {
    client.set_config("rdb-key-save-delay", random.pick(&["0", "0", "10", "100"]));
    client.set_config("aof-use-rdb-preamble", random.pick(&["yes", "no"]));
}

fn nothing_acknowledged_is_lost(appendfsync: &str) {
    let mut random = Random::from_env();
    let server = logging_server().with("appendfsync", appendfsync).with("save", "1 1");
    let mut server =
        server.with("auto-aof-rewrite-percentage", "100").with("auto-aof-rewrite-min-size", "64kb").started();
    for _ in 0..KILLS {
        let (writers, mut client) = (NumberedWriters::start(&server), server.client());
        vary_pace(&mut client, &mut random);
        for _ in 0..=random.below(3) {
            writers.wait_for_more(random.below(30) as u64);
            // Refused if such a job is running, which serves as well.
            client.ask(random.pick(&["BGREWRITEAOF", "BGREWRITEAOF", "BGSAVE SCHEDULE", "PING"]));
        }
        writers.wait_for_more(random.below(10) as u64);
        server.kill();
        let ledger = writers.finish();
        if random.one_in(4) {
            kill_while_loading(&mut server);
        }
        server.start();
        ledger.assert_kept_by(&server);
    }
}

fn kill_while_loading(server: &mut Server) {
    server.set("key-load-delay", "1000");
    server.spawn();
    wait_until("the server listens", || Client::local(server.port()).is_ok());
    server.kill();
    server.set("key-load-delay", "0");
}

#[test]
fn nothing_acknowledged_is_lost_with_appendfsync_always() {
    nothing_acknowledged_is_lost("always");
}

#[test]
fn nothing_acknowledged_is_lost_with_appendfsync_everysec() {
    nothing_acknowledged_is_lost("everysec");
}

#[test]
fn nothing_acknowledged_is_lost_with_appendfsync_no() {
    nothing_acknowledged_is_lost("no");
}

#[test]
fn nothing_acknowledged_is_lost_while_appendfsync_changes() {
    let mut random = Random::from_env();
    let mut server = logging_server().started();
    for _ in 0..KILLS / 2 {
        let (writers, mut client) = (NumberedWriters::start(&server), server.client());
        for _ in 0..5 {
            client.set_config("appendfsync", random.pick(&["always", "everysec", "no"]));
            client.set_config("no-appendfsync-on-rewrite", random.pick(&["yes", "no"]));
            client.ask(random.pick(&["BGREWRITEAOF", "PING"]));
            writers.wait_for_more(random.below(10) as u64);
        }
        server.crash_and_restart();
        writers.finish().assert_kept_by(&server);
    }
}

#[test]
fn without_a_log_all_before_the_last_whole_save_is_kept() {
    let mut random = Random::from_env();
    let mut server = saving_server().started();
    for _ in 0..KILLS {
        let (writers, mut client) = (NumberedWriters::start(&server), server.client());
        vary_pace(&mut client, &mut random);
        writers.wait_for_more(10);
        let saved = save(&mut client, &writers);
        client.run("BGSAVE");
        writers.wait_for_more(random.below(100) as u64);
        server.crash_and_restart();
        writers.finish().assert_kept_up_to(&saved, &server);
        wait_until_tidy(&server);
    }
}

/// Returns how far the writers had come before a save that has now succeeded.
fn save(client: &mut Client, writers: &NumberedWriters) -> Mark {
    client.wait_for_background_jobs();
    let mark = writers.mark();
    client.run("BGSAVE");
    client.wait_for_background_jobs();
    assert_eq!(client.info_field("rdb_last_bgsave_status"), "ok");
    mark
}

#[test]
fn switching_the_log_off_and_on_never_loses_what_was_once_on_disk() {
    let mut random = Random::from_env();
    let mut server = logging_server().with("appendfsync", "everysec").started();
    for _ in 0..2 * KILLS {
        let (writers, mut client) = (NumberedWriters::start(&server), server.client());
        vary_pace(&mut client, &mut random);
        client.set_config("save", random.pick(&["", "100000 1"]));
        // `None` while the log holds everything.
        let mut on_disk: Option<Mark> = None;
        for _ in 0..=random.below(5) {
            let step = random.pick(&["off", "off", "on", "on and wait", "save"]);
            print!("{step}, ");
            match step {
                "off" => {
                    on_disk.get_or_insert_with(|| writers.mark());
                    client.set_config("appendonly", "no");
                }
                "save" => {
                    let saved = save(&mut client, &writers);
                    on_disk = on_disk.and(Some(saved));
                }
                _ => client.set_config("appendonly", "yes"),
            }
            if step == "on and wait" {
                client.wait_for_background_jobs();
                on_disk = None;
            }
            writers.wait_for_more(random.below(20) as u64);
        }
        println!("kill");
        server.crash_and_restart();
        match on_disk {
            Some(mark) => writers.finish().assert_kept_up_to(&mark, &server),
            None => writers.finish().assert_kept_by(&server),
        }
    }
}

#[test]
fn five_kills_in_mid_rewrite_leave_no_orphans() {
    let mut server = logging_server().started();
    for _ in 0..5 {
        let mut client = server.client();
        start_held(&mut client, "BGREWRITEAOF");
        client.run("INCR kills");
        wait_until("the rewrite has a temporary file", || !orphans(server.dir()).is_empty());
        let before = server.content();
        server.crash_and_restart();
        server.content().assert_same_as(&before, "after the kill");
        wait_until_tidy(&server);
    }
    server.client().rewrite_log();
    wait_until_tidy(&server);
    assert_eq!(increments(server.dir()).len(), 1);
}
