//! Starting servers, linking them, and waiting until they agree.

use std::fs;
use std::path::{Path, PathBuf};

use perdure_harness::{Client, Kind, Server, wait_until};

/// A server that stores nothing by itself, and does not dawdle before a full sync.
pub fn server(kind: Kind) -> Server {
    Server::new(kind).with("save", "").with("repl-diskless-sync-delay", "0").with("enable-debug-command", "yes")
}

/// A Perdure server whose log is rewritten only when it is asked to.
pub fn logging() -> Server {
    server(Kind::Perdure)
        .with("appendonly", "yes")
        .with("appendfsync", "everysec")
        .with("auto-aof-rewrite-percentage", "0")
}

/// Starts the server as a replica, also for its later starts, and waits for the link.
#[track_caller]
pub fn replica_of(port: u16, replica: Server) -> Server {
    let replica = replica.with_config_file(format!("replicaof 127.0.0.1 {port}\n")).started();
    wait_for_link(&replica);
    replica
}

#[track_caller]
pub fn follow(replica: &Server, port: u16) {
    replica.client().run(&format!("REPLICAOF 127.0.0.1 {port}"));
    wait_for_link(replica);
}

pub fn is_linked(replica: &Server) -> bool {
    replica.client().info("replication").get("master_link_status").is_some_and(|status| status == "up")
}

#[track_caller]
pub fn wait_for_link(replica: &Server) {
    wait_until("the link is up", || is_linked(replica));
}

pub fn offset(server: &Server) -> i64 {
    server.client().info_number("master_repl_offset")
}

/// Waits until the replica has all that the primary has now.
#[track_caller]
pub fn catch_up(replica: &Server, primary: &Server) {
    let (end, history) = (offset(primary), |server: &Server| server.client().info_field("master_replid"));
    wait_until("the replica has caught up", || {
        is_linked(replica) && history(replica) == history(primary) && offset(replica) >= end
    });
}

/// How many full and partial syncs the server has given since its start.
pub fn syncs(primary: &Server) -> (i64, i64) {
    (primary.client().info_number("sync_full"), primary.client().info_number("sync_partial_ok"))
}

/// Sets this many keys to a kilobyte each.
pub fn fill(client: &mut Client, prefix: &str, count: usize) {
    let numbers: Vec<_> = (0..count).collect();
    for numbers in numbers.chunks(500) {
        let set = |number: &usize| ["SET".to_owned(), format!("{prefix}:{number}"), format!("{number:.>1000}")];
        assert!(client.pipeline(numbers.iter().map(set)).iter().all(|reply| !reply.is_error()));
    }
}

/// The files in a directory whose names have this in them.
pub fn files_named(dir: &Path, part: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).expect("the directory exists").map(|entry| entry.expect("an entry").path());
    paths.filter(|path| path.file_name().is_some_and(|name| name.to_string_lossy().contains(part))).collect()
}
