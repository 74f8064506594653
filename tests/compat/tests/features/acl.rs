//! Users and permissions in the running server, their files, and what stays protected from everyone.

use std::fs;

use perdure_harness::{Kind, Reply};

use crate::dialogue::{compare, compare_in_both_protocols, compare_on, drain, play, server};

#[test]
fn authentication() {
    compare_in_both_protocols(
        &[],
        "root expects: HELLO ? => proto
         root: ACL SETUSER ann on >first >second +@all ~*
         root: ACL SETUSER bob off >first +@all
         root: ACL GETUSER ann
         root: ACL GETUSER nobody
         root: ACL SETUSER default resetpass >master
         root: ACL LIST
         root: ACL USERS
         a: GET key => NOAUTH
         a: AUTH ann wrong => WRONGPASS
         a: AUTH nobody first
         a: AUTH bob first
         a: AUTH first
         a: AUTH ann second => +OK
         a: AUTH bob wrong
         a: ACL WHOAMI => ann
         root: ACL SETUSER ann <second off
         a: GET key => null
         b: HELLO 3 AUTH ann first => WRONGPASS
         root: ACL SETUSER ann on nosuch
         b: AUTH ann first => WRONGPASS
         root: CONFIG SET requirepass changed
         b: AUTH master => WRONGPASS
         b: AUTH changed => +OK
         root: ACL DELUSER default
         root roughly: ACL GENPASS",
    );
}

#[test]
fn commands_keys_and_channels_outside_a_users_rules_are_refused() {
    compare(
        &[],
        "root: ACL SETUSER ann on nopass +@all -@dangerous -incr +config|get ~own:* %R~read:* %W~write:* &own:* \
             `(+incr ~count)`
         a: AUTH ann any
         a: SET own:1 1 => +OK
         a: SET other 1 => NOPERM
         a: MGET own:1 other
         a: GET read:1
         a: SET read:1 1
         a: SET write:1 1
         a: SET write:1 1 GET
         a: COPY read:1 write:2
         a: INCR own:1
         a: INCR count => :1
         a: FLUSHALL
         a: CONFIG GET maxclients
         a: CONFIG SET maxclients 5
         a: PUBLISH own:1 1
         a: PUBLISH other 1
         a: SPUBLISH other 1
         a: SUBSCRIBE own:1 other
         a: PSUBSCRIBE own:1*
         a: EVAL `return 1` 1 other
         a: EVAL `return redis.call('GET', 'other')` 0
         a: EVAL `return {redis.acl_check_cmd('GET', 'own:1'), redis.acl_check_cmd('GET', 'other')}` 0
         root: ACL DRYRUN ann GET other
         root: ACL DRYRUN ann GET own:1
         root: ACL SETUSER ann +sort
         a: SORT own:list BY other*
         a: SORT own:list STORE other
         a: MULTI
         a: GET other
         a: EXEC => EXECABORT
         a: MULTI
         a: SET own:1 2
         root: ACL SETUSER ann -set
         a: EXEC => NOPERM
         a blocks: BLPOP own:list 0
         root: ACL SETUSER ann resetkeys
         root: RPUSH own:list secret
         a reads: => NOPERM",
    );
}

#[test]
fn refusals_are_counted_in_the_acl_log() {
    let [ours, theirs] = [Kind::Perdure, Kind::Valkey].map(|kind| {
        let server = server(kind, &[]).started();
        play(
            &server,
            "a: ACL SETUSER ann on >first +get +eval +publish +multi +exec
             a: AUTH ann wrong\na: AUTH ann first\na: GET key\na: GET key\na: DEL key\na: PUBLISH news 1
             a: EVAL `redis.call('GET', 'other')` 0\na: MULTI\na: GET third",
        );
        let entries = server.client().run("ACL LOG").into_items().into_iter().flat_map(Reply::into_pairs);
        let varies = |name: &Reply| ["age", "client", "timestamp"].iter().any(|start| name.text().starts_with(start));
        let entries: Vec<_> = entries.map(|(name, value)| (!varies(&name)).then_some((name, value))).collect();
        play(&server, "a: INFO stats => acl_access_denied_key:4\na: ACL LOG RESET\na: ACL LOG => []");
        entries
    });
    assert_eq!(ours, theirs);
}

#[test]
fn connections_close_when_their_user_or_its_channels_go() {
    compare(
        &[],
        "root: ACL SETUSER ann on nopass +@all ~* &*
         root: ACL SETUSER bob on nopass +@all &one &two
         idle: AUTH ann any
         waiting: AUTH ann any
         waiting blocks: BLPOP key 0
         one: AUTH bob any
         two: AUTH bob any
         one hears: SUBSCRIBE one
         two hears: SUBSCRIBE two
         root: ACL DELUSER ann nobody => :1
         idle reads: => closed
         waiting reads: => closed
         root: ACL SETUSER bob resetchannels &two
         one reads: => closed
         root: PUBLISH two still => :1
         root: CLIENT KILL USER bob => :1
         self: AUTH bob any
         self: ACL DELUSER bob => :1
         self reads: => closed",
    );
}

#[test]
fn the_acl_file_is_loaded_whole_or_not_at_all_and_saved() {
    let mut servers = [Kind::Perdure, Kind::Valkey].map(|kind| server(kind, &[]));
    let files = servers.each_ref().map(|server| server.scratch().join("users.acl"));
    let write = |text: &str| files.iter().for_each(|file| fs::write(file, text).unwrap());
    write("user ann on >first ~own:* +get (+set ~other)\n\nuser bob on nopass +ping\n");
    for (server, file) in servers.iter_mut().zip(&files) {
        server.set("aclfile", file.to_str().unwrap());
        server.start();
    }
    compare_on(&servers, "a: ACL LIST\na: ACL SETUSER eve on >third +@read\na: ACL SAVE => +OK");
    let [ours, theirs] = files.each_ref().map(|file| fs::read_to_string(file).unwrap());
    assert_eq!(ours, theirs);
    servers.iter_mut().for_each(|server| server.crash_and_restart());
    write("user ann on >second +@all\nuser bob nosuch\n");
    compare_on(&servers, "a roughly: ACL LOAD => -ERR\na: AUTH ann first => +OK\na: AUTH eve third => +OK");
    write("user ann on >second +@all\n");
    compare_on(&servers, "b: AUTH bob any\na: ACL LOAD => +OK\nb reads: => closed\na: ACL LIST");
    write("user ann on >hunter2 nosuch\n");
    servers[0].kill();
    let log = servers[0].refusal().log;
    assert!(log.contains("users.acl") && !log.contains("hunter2"), "{log}");
}

#[test]
fn user_lines_are_read_and_rewritten() {
    let config = "user ann on >first ~own:* +get (+set ~other)\nuser bob on nopass +ping\n";
    let mut servers = [Kind::Perdure, Kind::Valkey].map(|kind| server(kind, &[]).with_config_file(config).started());
    compare_on(
        &servers,
        "a: ACL LIST
         a roughly: ACL SAVE => -ERR
         a: ACL DELUSER bob
         a: ACL SETUSER eve on >third +@read &news `(+del ~a#b)`
         a: CONFIG REWRITE => +OK
         a: CONFIG REWRITE => +OK",
    );
    assert!(!fs::read_to_string(servers[0].scratch().join("redis.conf")).unwrap().contains("third"));
    servers.iter_mut().for_each(|server| server.crash_and_restart());
    compare_on(&servers, "a: ACL LIST\na: AUTH bob any => WRONGPASS\na: AUTH eve third => +OK");
}

#[test]
fn no_password_shows_in_a_monitor_or_any_log() {
    let options = [("slowlog-log-slower-than", "0"), ("commandlog-request-larger-than", "0"), ("loglevel", "debug")];
    let server = server(Kind::Perdure, &options).with("appendonly", "yes").started();
    let (mut root, mut monitor) = (server.client(), server.client());
    monitor.run("MONITOR");
    let port = server.port();
    let steps = format!(
        "a: ACL SETUSER ann on >hunter2 +@all ~* => +OK
         a: ACL SETUSER ann >hunter2 nosuch
         a: AUTH hunter2
         a: AUTH ann hunter2x
         a: AUTH ann hunter2 => +OK
         a: HELLO 2 AUTH ann hunter2 SETNAME named
         a: HELLO 9 AUTH ann hunter2
         a: MIGRATE 127.0.0.1 {port} absent 0 100 AUTH hunter2 => NOKEY
         a: MIGRATE 127.0.0.1 {port} `` 0 100 AUTH2 ann hunter2 KEYS absent => NOKEY
         a: MULTI
         a: AUTH ann hunter2
         a: EXEC
         a: CONFIG SET masterauth hunter2
         a: CONFIG SET maxclients 100 requirepass hunter2 => +OK
         a: CONFIG SET requirepass `` => +OK
         a: ECHO visible"
    );
    play(&server, &steps);
    let records = ["SLOWLOG GET -1", "COMMANDLOG GET -1 large-request"].map(|line| format!("{:?}", root.run(line)));
    for record in records.into_iter().chain([format!("{:?}", drain(&mut monitor))]) {
        assert!(record.contains("visible") && !record.contains("hunter2"), "{record}");
    }
    let rest = format!("{:?} {:?} {}", root.run("ACL LOG"), root.run("ACL LIST"), server.log());
    assert!(!rest.contains("hunter2"), "{rest}");
}

#[test]
fn dir_dbfilename_and_debug_are_protected_unless_enabled_at_the_start() {
    let steps = "a: CONFIG SET dir .
         a: CONFIG SET maxclients 50 dbfilename other.rdb
         a: CONFIG GET maxclients
         a: CONFIG GET dbfilename
         a: CONFIG SET dbfilename ../other.rdb => -ERR
         a roughly: DEBUG SLEEP 0
         a: CONFIG SET enable-protected-configs yes => -ERR
         a: CONFIG SET enable-debug-command yes => -ERR
         a: MULTI
         a roughly: DEBUG SLEEP 0
         a roughly: EXEC";
    for choice in ["no", "local", "yes"] {
        compare(
            &[("maxclients", "100"), ("enable-protected-configs", choice), ("enable-debug-command", choice)],
            steps,
        );
    }
}
