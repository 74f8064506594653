//! The random workload, with blocked clients, scripts, expiry and eviction, leaves the same content after a crash.

use perdure_compat_tests::{Command, Workload};
use perdure_harness::{Client, Kind, Random, Reply, Server, encode, wait_until};

use crate::dialogue::server;

/// They time out if their key is evicted before they are served.
const WAITS: [&str; 5] = [
    "BLMOVE queue taken LEFT RIGHT 1",
    "BLMPOP 1 1 queue RIGHT COUNT 2",
    "BZPOPMIN ranking 1",
    "XREADGROUP GROUP group careful COUNT 1 BLOCK 1000 STREAMS events >",
    "XREADGROUP GROUP group careless COUNT 1 NOACK BLOCK 1000 STREAMS events >",
];
const FEEDS: [&str; 4] = ["RPUSH queue 1 2 3 4", "ZADD ranking 1 a 2 b", "XADD events * a 1", "XADD events * b 2"];
const SCRIPT: &str = "redis.pcall('INCR', 'scripts') return redis.pcall(unpack(ARGV))";

struct Load {
    workload: Workload,
    random: Random,
    client: Client,
    /// Stays in database 0, with the waiters.
    feeder: Client,
    waiters: [Client; WAITS.len()],
    served: usize,
}

impl Load {
    fn on(server: &Server, random: &mut Random) -> Load {
        let (client, feeder, waiters) = (server.client(), server.client(), WAITS.map(|_| server.client()));
        Load {
            workload: Workload::for_one_server(random.fork()),
            random: random.fork(),
            client,
            feeder,
            waiters,
            served: 0,
        }
    }

    /// Blocks the waiters, runs some of the workload, writes enough to force evictions, and serves the waiters.
    fn step(&mut self) {
        self.feeder.run("DEL queue ranking events");
        self.feeder.run("XGROUP CREATE events group $ MKSTREAM");
        for (waiter, wait) in self.waiters.iter_mut().zip(WAITS) {
            // In one piece, so that the wait has begun when the PING is answered.
            waiter.send(&[encode(&["PING"]), encode(&Command::from_words(wait).0)].concat());
            waiter.read();
        }
        let commands: Vec<_> =
            self.workload.batch(150).into_iter().map(|command| self.sometimes_scripted(command)).collect();
        self.client.pipeline(commands);
        let ballast = |_| [b"SET".to_vec(), self.random.bytes(8), vec![b'x'; 8000]];
        self.feeder.pipeline((0..25).map(ballast));
        self.feeder.pipeline(FEEDS.map(Command::from_words));
        self.served += self
            .waiters
            .iter_mut()
            .map(Client::read)
            .filter(|reply| matches!(reply, Reply::Bulk(_) | Reply::Array(_)))
            .count();
    }

    fn sometimes_scripted(&mut self, command: Command) -> Command {
        if !self.random.one_in(5) || ["MULTI", "EXEC", "DISCARD"].contains(&command.name().as_str()) {
            return command;
        }
        Command(["EVAL", SCRIPT, "0"].map(Vec::from).into_iter().chain(command.0).collect())
    }
}

/// `store` is called while the load can still go on, and the command `finish` is run once it has ended.
fn survives_kills(options: &[(&str, &str)], store: impl Fn(&mut Load), finish: &str) {
    // Latency histograms, one for each command in use, would take the room that is meant for keys.
    let server = server(Kind::Perdure, options).with("latency-tracking", "no");
    let mut server = server.with("maxmemory-policy", "allkeys-random").started();
    let mut random = Random::from_env();
    let limit = server.client().info_number("used_memory") + (3 << 20);
    for round in 0..2 {
        let mut load = Load::on(&server, &mut random);
        load.feeder.set_config("maxmemory", &limit.to_string());
        wait_until("keys have expired and been evicted, and waiters served", || {
            (0..5).for_each(|_| load.step());
            load.feeder.info_number("evicted_keys") > 100
                && load.feeder.info_number("expired_keys") > 0
                && load.served > 50
        });
        store(&mut load);
        load.feeder.set_config("maxmemory", "0");
        load.workload.run(&mut load.client, 200);
        load.feeder.run(finish);
        let before = server.content();
        server.crash_and_restart();
        server.content().assert_same_as(&before, &format!("round {round}"));
    }
}

fn rewrite_meanwhile(load: &mut Load) {
    load.feeder.set_config("rdb-key-save-delay", "2000");
    load.feeder.run("BGREWRITEAOF");
    (0..4).for_each(|_| load.step());
    load.feeder.set_config("rdb-key-save-delay", "0");
    load.feeder.wait_for_background_jobs();
    assert_eq!(load.feeder.info_field("aof_last_bgrewrite_status"), "ok");
}

#[test]
fn from_a_save() {
    survives_kills(&[], |_| {}, "SAVE");
}

#[test]
fn from_the_log() {
    survives_kills(&[("appendonly", "yes")], |_| {}, "PING");
}

#[test]
fn from_a_base_in_rdb_form_written_meanwhile() {
    survives_kills(&[("appendonly", "yes")], rewrite_meanwhile, "PING");
}

#[test]
fn from_a_base_in_command_form_written_meanwhile() {
    survives_kills(&[("appendonly", "yes"), ("aof-use-rdb-preamble", "no")], rewrite_meanwhile, "PING");
}
