//! The servers and states from which the tests start.

use perdure_crash_tests::{Files, orphans};
use perdure_harness::{Client, Kind, Reply, Server, wait_until};

/// With the log alone, synced at every write and rewritten only on request.
pub fn logging_server() -> Server {
    let server = Server::new(Kind::Perdure).with("save", "").with("auto-aof-rewrite-percentage", "0");
    server.with("appendonly", "yes").with("appendfsync", "always")
}

/// With RDB alone, and a save point that no test reaches.
pub fn saving_server() -> Server {
    Server::new(Kind::Perdure).with("save", "100000 1")
}

/// Sets `key:0`, `key:1` and so on, to values of 100 bytes.
pub fn fill(client: &mut Client, keys: usize) {
    let commands = (0..keys).map(|index| ["SET".to_owned(), format!("key:{index}"), format!("{index:x<100}")]);
    assert!(client.pipeline(commands).iter().all(|reply| *reply == Reply::ok()));
}

/// Runs `command`, whose save or rewrite then lasts for longer than any test, unless it is [`release`]d.
pub fn start_held(client: &mut Client, command: &str) {
    fill(client, 10_000);
    client.set_config("rdb-key-save-delay", "20000");
    client.run(command);
    wait_until("the job has begun", || {
        let info = client.info("persistence");
        info["rdb_bgsave_in_progress"] == "1" || info["aof_rewrite_in_progress"] == "1"
    });
}

pub fn release(client: &mut Client) {
    client.set_config("rdb-key-save-delay", "0");
    client.wait_for_background_jobs();
}

/// The value of a string key.
pub fn get(server: &Server, key: &str) -> Option<String> {
    Some(server.client().call(&["GET", key])).filter(|reply| *reply != Reply::Null).as_ref().map(Reply::text)
}

/// The server refuses to start, changes nothing, and says each of `words`, in any letter case. Returns its log.
#[track_caller]
pub fn assert_refused(server: &mut Server, words: &[&str]) -> String {
    let before = Files::under(server.dir());
    let log = server.refusal().log;
    for word in words {
        assert!(log.to_lowercase().contains(&word.to_lowercase()), "the refusal does not say {word:?}: {log}");
    }
    before.assert_untouched(server.dir());
    log
}

#[track_caller]
pub fn wait_until_tidy(server: &Server) {
    wait_until("no temporary or superseded file is left", || orphans(server.dir()).is_empty());
}
