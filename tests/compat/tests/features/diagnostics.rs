//! SLOWLOG, COMMANDLOG, LATENCY, MONITOR and RESET.

use perdure_harness::{Reply, Server};

use crate::dialogue::{both, compare, compare_in_both_protocols, drain, play};

/// The id, arguments and client name of each entry. The rest depends on the moment.
fn entries(server: &Server, command: &str) -> Vec<[Reply; 3]> {
    let entries = server.client().run(command).into_items().into_iter().map(Reply::into_items);
    entries.map(|entry| [0, 3, 5].map(|index| entry[index].clone())).collect()
}

#[test]
fn the_slow_log_keeps_the_latest_commands_in_short() {
    let steps = format!(
        "a: CLIENT SETNAME named
         a: CONFIG SET slowlog-log-slower-than 0 slowlog-max-len 9
         a: SET key {}
         a: SADD set {}
         a: EXPIRE key 100
         a: SPOP absent
         a: MULTI\na: INCR count\na: EXEC
         a: EVAL `return redis.call('GET', 'count')` 0
         a: AUTH secret
         a: NOSUCH
         a: BLPOP absent 0.01
         a: CONFIG SET slowlog-log-slower-than -1",
        "x".repeat(200),
        "member ".repeat(40)
    );
    let [ours, theirs] = both(&[("slowlog-log-slower-than", "-1")]).map(|server| {
        play(&server, &steps);
        ["SLOWLOG GET", "SLOWLOG GET 2", "COMMANDLOG GET -1 slow"].map(|command| entries(&server, command))
    });
    assert_eq!(ours, theirs);
    assert_eq!(ours[0].len(), 9);
}

#[test]
fn the_command_log_keeps_large_requests_and_replies() {
    let options = [("commandlog-request-larger-than", "1000"), ("commandlog-reply-larger-than", "1000")];
    let [ours, theirs] = both(&options).map(|server| {
        play(&server, &format!("a: SET large {}\na: SET small 1\na: GET large\na: GET small", "x".repeat(2000)));
        ["large-reply", "large-request"].map(|kind| {
            let entries = server.client().run(&format!("COMMANDLOG GET -1 {kind}")).into_items();
            entries.into_iter().map(|entry| entry.into_items()[2..4].to_vec()).collect::<Vec<_>>()
        })
    });
    assert_eq!(ours, theirs);
    assert!(ours.iter().all(|entries| entries.len() == 1));
}

#[test]
fn slow_commands_show_in_the_logs_and_in_latency() {
    compare_in_both_protocols(
        &[("enable-debug-command", "yes"), ("slowlog-log-slower-than", "400000"), ("latency-monitor-threshold", "400")],
        "a expects: HELLO ? => proto
         a: LATENCY LATEST => []
         a: DEBUG SLEEP 0.41
         a: SLOWLOG LEN => :1
         a: COMMANDLOG LEN slow
         a roughly: SLOWLOG GET
         a: SLOWLOG GET -2
         a: COMMANDLOG GET 1 nosuch
         a: COMMANDLOG RESET large-reply
         a: SLOWLOG RESET
         a: COMMANDLOG LEN slow => :0
         a roughly: LATENCY LATEST
         a roughly: LATENCY HISTORY command
         a: LATENCY HISTORY nosuch
         a roughly: LATENCY GRAPH command
         a: LATENCY GRAPH nosuch
         a roughly: LATENCY DOCTOR
         a: LATENCY RESET nosuch command => :1
         a: LATENCY HISTOGRAM nosuch get",
    );
}

#[test]
fn the_latency_histogram_counts_every_call() {
    for server in both(&[]) {
        play(
            &server,
            "a: GET key\na: GET key\na: GET key
             a: LATENCY HISTOGRAM get => [\"get\", [\"calls\", :3, \"histogram_usec\", [:
             a: LATENCY HISTOGRAM get => , :3]]]
             a: INFO latencystats => latency_percentiles_usec_get:p50=
             a: INFO commandstats => cmdstat_get:calls=3,",
        );
    }
}

#[test]
fn a_monitor_sees_commands_in_the_order_that_they_run() {
    let [ours, theirs] = both(&[]).map(|server| {
        let mut monitor = server.client();
        monitor.run("MONITOR");
        play(
            &server,
            "a: set key `two \"words\"\\né`
             a: SELECT 2
             a: MULTI\na: INCR count\na: EXEC
             a: EVAL `return redis.call('GET', KEYS[1])` 1 count
             a: CONFIG GET maxclients
             a: AUTH secret
             a: NOSUCH
             a: LPOP count
             a: EXPIRE count 100",
        );
        let without_time_and_port = |line: Reply| {
            let text = line.text();
            let (time, rest) = text.split_once(" [").unwrap();
            let (origin, command) = rest.split_once("] ").unwrap();
            assert!(time.parse::<f64>().unwrap() > 1e9);
            format!("{} {command}", origin.split(':').next().unwrap())
        };
        drain(&mut monitor).into_iter().map(without_time_and_port).collect::<Vec<_>>()
    });
    assert_eq!(ours, theirs);
    assert!(ours.contains(&"2 lua \"GET\" \"count\"".to_owned()), "{ours:?}");
}

#[test]
fn reset_returns_a_connection_to_its_first_state() {
    compare(
        &[],
        "w: ACL SETUSER ann on nopass +@all ~* &*
         w: SET key zero
         a expects: HELLO 3 AUTH ann any SETNAME named => proto
         a: CLIENT TRACKING ON
         a: SELECT 1
         a: WATCH key
         a hears: SUBSCRIBE news
         a: MULTI
         a: SET key queued
         a: RESET => +RESET
         a: EXEC
         a: GET key => zero
         a: HGETALL absent
         a: ACL WHOAMI => default
         a: CLIENT GETNAME
         a: CLIENT GETREDIR
         a: PUBLISH news 1 => :0
         a sends: CLIENT REPLY OFF
         a: RESET
         a: MONITOR
         a: RESET
         w: CONFIG SET requirepass secret
         w: GET key
         a hears: => nothing
         a: RESET
         a: GET key => NOAUTH",
    );
}
