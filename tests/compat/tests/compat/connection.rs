//! Connection state and server commands, beside Valkey: databases, AUTH, HELLO, transactions, CONFIG and INFO.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use perdure_harness::{Client, Kind, Reply, Server, wait_until};

use crate::pair::Pair;

#[test]
fn sixteen_databases_unless_told_otherwise() {
    let script = "
        SET a 0 \n SELECT 15 \n GET a \n SET a 15 \n SELECT 16 \n SELECT -1 \n SELECT one \n GET a
        other: GET a \n other: MOVE a 15 \n other: MOVE a 0 \n other: MOVE a 3 \n other: SWAPDB 3 15
        GET a \n FLUSHDB \n SELECT 3 \n GET a \n DBSIZE \n SELECT 31 \n SELECT 32 \n CONFIG GET databases";
    Pair::start(&[]).assert_same_replies(script);
    Pair::start(&[("databases", "32")]).assert_same_replies(script);
}

#[test]
fn ping_echo_and_unknown_commands() {
    Pair::start(&[]).assert_same_replies(
        "PING \n PING hello \n PING a b \n ECHO '' \n ECHO \n NOSUCH \n NOSUCH a b \n GET \n get a b
         CONFIG \n CONFIG NOSUCH \n CONFIG GET \n CLIENT NOSUCH \n TIME now \n SHUTDOWN SOON \n BGSAVE NOW",
    );
}

#[test]
fn auth_with_a_password() {
    Pair::start(&[("requirepass", "secret")]).assert_same_replies(
        "GET a \n PING \n NOSUCH \n GET \n MULTI \n INFO \n HELLO 3 \n HELLO 3 AUTH default wrong \n SHUTDOWN
         AUTH \n AUTH wrong \n AUTH '' \n AUTH secre \n AUTH secrets \n AUTH nobody secret \n AUTH a b c \n GET a
         AUTH secret \n SET a 1 \n AUTH wrong \n GET a \n other: GET a \n other: AUTH default secret \n other: GET a
         CONFIG SET requirepass changed \n GET a \n RESET \n GET a \n AUTH secret \n AUTH changed \n GET a",
    );
}

#[test]
fn auth_without_a_password() {
    Pair::start(&[]).assert_same_replies("AUTH anything \n AUTH default anything \n AUTH nobody anything \n PING");
}

#[test]
fn hello_refuses_what_valkey_refuses() {
    Pair::start(&[]).assert_same_replies(
        "HELLO 1 \n HELLO 4 \n HELLO three \n HELLO 3 AUTH default \n HELLO 3 SETNAME \n HELLO 3 NOSUCH \n GET a",
    );
}

#[test]
fn hello_authenticates_names_the_client_and_switches_protocol() {
    let pair = Pair::start(&[("requirepass", "secret")]);
    let mut clients = pair.connect();
    for hello in ["HELLO 3 AUTH default secret SETNAME me", "HELLO", "HELLO 2", "HELLO"] {
        let [ours, theirs] = clients.each_mut().map(|client| {
            let reply = client.run(hello);
            let is_map = matches!(reply, Reply::Map(_));
            let mut fields: BTreeMap<_, _> = reply.into_pairs().into_iter().map(|(k, v)| (k.text(), v)).collect();
            assert_eq!(fields.remove("id"), Some(client.run("CLIENT ID")));
            assert!(["server", "version", "modules"].iter().all(|&own| fields.remove(own).is_some()));
            (is_map, fields, client.run("CLIENT GETNAME"), client.run("HGETALL nothing"))
        });
        assert_eq!(ours, theirs, "{hello}");
    }
}

#[test]
fn what_client_libraries_send_when_they_connect() {
    Pair::start(&[]).assert_same_replies(
        "CLIENT GETNAME \n CLIENT SETNAME worker \n CLIENT GETNAME \n CLIENT SETNAME é \n CLIENT SETNAME ''
         CLIENT GETNAME \n CLIENT SETINFO LIB-NAME library \n CLIENT SETINFO LIB-VER 1.2 \n CLIENT SETINFO NOSUCH x
         SELECT 2 \n SET a 1 \n CLIENT SETNAME worker \n MULTI \n RESET \n EXEC \n GET a",
    );
}

#[test]
fn transactions() {
    Pair::start(&[]).assert_same_replies(
        "MULTI \n EXEC \n EXEC \n DISCARD
         MULTI \n SET a 1 \n other: GET a \n INCR a \n LPUSH a x \n GET a \n EXEC \n other: GET a
         MULTI \n SET a 9 \n DISCARD \n GET a
         MULTI \n SET a 9 \n GET \n EXEC \n GET a
         MULTI \n SET a 9 \n NOSUCH \n EXEC \n GET a
         MULTI \n MULTI \n SET a 3 \n EXEC \n MULTI \n WATCH a \n SET a 4 \n EXEC \n GET a
         MULTI \n SELECT 1 \n SET a one \n PING \n CONFIG GET appendonly \n EXEC \n GET a
         MULTI \n SAVE \n EXEC \n MULTI \n SHUTDOWN \n EXEC \n MULTI \n EXEC now \n EXEC",
    );
}

#[test]
fn watch_sees_what_valkey_calls_a_change() {
    let changes = "SET a 1; SET b 1; DEL a; DEL missing; SET missing 1; SETNX a 2; EXPIRE a 1000; PERSIST a; GET a; \
        RENAME a b; RENAME b a; COPY b a REPLACE; MOVE a 1; SWAPDB 0 1; SWAPDB 2 3; FLUSHDB; FLUSHALL; LPUSH a x; \
        SADD set m; SADD set n; SREM set n; SMOVE set other m; SUNIONSTORE missing nothing; SINTERSTORE a nothing";
    let script = changes.split(';').map(|change| {
        format!(
            "FLUSHALL \n MSET a 1 b 2 \n SADD set m \n WATCH a missing set \n other: {change}
             MULTI \n ECHO {} \n EXEC \n MULTI \n ECHO no-longer-watching \n EXEC \n",
            change.replace(' ', "-"),
        )
    });
    let pair = Pair::start(&[]);
    pair.assert_same_replies(&script.collect::<String>());
    pair.assert_same_replies(
        "WATCH a \n other: SET a 1 \n UNWATCH \n MULTI \n EXEC
         WATCH a \n other: SET a 2 \n MULTI \n DISCARD \n MULTI \n EXEC
         WATCH a \n SELECT 1 \n SET a 1 \n MULTI \n EXEC
         SELECT 0 \n WATCH a \n SELECT 1 \n other: SET a 3 \n MULTI \n EXEC",
    );
}

#[test]
fn the_expiry_of_a_watched_key_aborts_the_transaction() {
    let server = Server::new(Kind::Perdure).started();
    let (mut client, mut other) = (server.client(), server.client());
    wait_until("a key is watched before it expires", || {
        let script = [&["UNWATCH"][..], &["SET", "a", "1", "PX", "100"], &["WATCH", "a"], &["EXISTS", "a"]];
        client.pipeline(script)[3] == Reply::Integer(1)
    });
    wait_until("the key expires", || other.run("DBSIZE") == Reply::Integer(0));
    client.run("MULTI");
    assert_eq!(client.run("EXEC"), Reply::NullArray);
}

#[test]
fn keys_expire_without_being_read() {
    let server = Server::new(Kind::Perdure).started();
    let mut client = server.client();
    client.run("SET stays 1 EX 10000");
    client.run("SELECT 7");
    client
        .pipeline((0..5000).map(|index| ["SET".into(), format!("key:{index}"), "1".into(), "PX".into(), "50".into()]));
    wait_until("all have expired", || client.info_number("expired_keys") == 5000);
    let keyspace = client.info("keyspace");
    assert!(keyspace.len() == 1 && keyspace["db0"].starts_with("keys=1,expires=1,"), "{keyspace:?}");
}

#[test]
fn persistence_options_have_valkeys_defaults_but_for_the_synced_log() {
    let ours = Server::new(Kind::Perdure).started();
    let theirs = Server::new(Kind::Valkey).with("appendonly", "yes").with("appendfsync", "always").started();
    let names = "save dbfilename rdbcompression rdbchecksum stop-writes-on-bgsave-error appendonly appendfilename \
        appenddirname appendfsync no-appendfsync-on-rewrite auto-aof-rewrite-percentage auto-aof-rewrite-min-size \
        aof-load-truncated aof-use-rdb-preamble aof-timestamp-enabled aof-rewrite-incremental-fsync \
        rdb-save-incremental-fsync maxmemory maxmemory-policy requirepass timeout";
    Pair { ours, theirs }.assert_same_replies(&format!("CONFIG GET {names}"));
}

#[test]
fn config_get_and_set() {
    Pair::start(&[("appendfsync", "everysec")]).assert_same_replies(
        "CONFIG GET nosuch \n CONFIG GET APPENDFSYN? \n CONFIG GET append* appendonly \n CONFIG GET auto-aof-*
         CONFIG SET appendfsync ALWAYS \n CONFIG GET appendfsync \n CONFIG SET appendfsync sometimes
         CONFIG SET rdbcompression maybe \n CONFIG SET RDBCOMPRESSION No \n CONFIG GET rdbcompression
         CONFIG SET auto-aof-rewrite-min-size 3mb \n CONFIG GET auto-aof-rewrite-min-size
         CONFIG SET auto-aof-rewrite-min-size 3M \n CONFIG GET auto-aof-rewrite-min-size
         CONFIG SET auto-aof-rewrite-min-size lots \n CONFIG SET auto-aof-rewrite-percentage -1
         CONFIG SET auto-aof-rewrite-percentage half \n CONFIG SET maxmemory 1gb \n CONFIG GET maxmemory
         CONFIG SET save 60 \n CONFIG SET save '' \n CONFIG GET save \n CONFIG SET nosuch 1 \n CONFIG SET appendfsync
         CONFIG SET appendfsync no aof-load-truncated no \n CONFIG GET appendfsync aof-load-truncated
         CONFIG SET appendfsync everysec rdbcompression maybe \n CONFIG GET appendfsync
         CONFIG SET appendfsync always appendfsync everysec \n CONFIG SET appendfsync always save
         CONFIG SET appendfilename other.aof \n CONFIG SET appenddirname other \n CONFIG SET databases 4
         CONFIG SET dir . \n CONFIG SET dbfilename other.rdb \n CONFIG REWRITE \n CONFIG RESETSTAT",
    );
}

#[test]
fn info_has_the_persistence_fields_of_redis_in_their_order() {
    let names = |server: &Server| -> Vec<String> {
        let text = server.client().run("INFO persistence").text();
        assert!(text.starts_with("# Persistence\r\n") && text.ends_with("\r\n"), "{text:?}");
        text.lines().filter_map(|line| Some(line.split_once(':')?.0.to_owned())).collect()
    };
    for appendonly in ["no", "yes"] {
        let [mut ours, theirs] =
            [Kind::Perdure, Kind::Redis].map(|kind| names(&Server::new(kind).with("appendonly", appendonly).started()));
        ours.retain(|name| theirs.contains(name));
        assert_eq!(ours, theirs);
    }
}

#[test]
fn info_describes_this_process() {
    let mut server = Server::new(Kind::Perdure).started();
    let (mut client, mut other) = (server.client(), server.client());
    other.run("HELLO 3");
    assert!(matches!(other.run("INFO"), Reply::Verbatim(text) if text.starts_with(b"txt:# Server\r\n")));
    assert_eq!(client.info_number("process_id"), i64::from(server.process().pid()));
    assert_eq!(client.info_number("tcp_port"), i64::from(server.port()));
    assert_eq!(client.info_field("role"), "master");
    assert_eq!(client.info_field("redis_version").split('.').filter(|part| part.parse::<u8>().is_ok()).count(), 3);
    wait_until("two clients are counted", || client.info_number("connected_clients") == 2);
    assert_eq!(client.run("INFO nosuch"), Reply::bulk(""));
    assert_eq!(client.run("INFO CLIENTS keyspace").text().matches("# ").count(), 2);
}

#[test]
fn a_unix_socket_serves_the_same_data_and_can_be_taken_over_after_a_crash() {
    let server = Server::new(Kind::Perdure).with("appendonly", "yes").with("unixsocketperm", "660");
    let socket = server.scratch().join("server.sock");
    let mut server = server.with("unixsocket", socket.to_str().unwrap()).started();
    assert_eq!(fs::metadata(&socket).unwrap().permissions().mode() & 0o777, 0o660);
    server.client().run("SET a 1");
    assert_eq!(Client::unix(&socket).unwrap().run("INCR a"), Reply::Integer(2));
    server.crash_and_restart();
    assert_eq!(Client::unix(&socket).unwrap().run("INCR a"), Reply::Integer(3));
    server.stop();
    assert!(!socket.exists());
}

#[test]
fn a_port_in_use_is_refused_by_number() {
    let first = Server::new(Kind::Perdure).started();
    let port = first.port().to_string();
    assert!(Server::new(Kind::Perdure).with("port", &port).refusal().log.contains(&port));
}
