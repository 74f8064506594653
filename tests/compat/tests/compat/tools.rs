//! Redis's own tools work unchanged against the server and its files.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::process::{Command, Stdio};

use perdure_compat_tests::Workload;
use perdure_harness::{Kind, Random, Reply, Server, encode, tool};

/// What the tool printed. It must succeed.
#[track_caller]
fn run(name: &str, arguments: &[impl AsRef<OsStr>], input: Stdio) -> String {
    let output = Command::new(tool(name)).args(arguments).stdin(input).output().expect("the tool runs");
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{name} failed: {text}");
    text
}

#[track_caller]
fn run_against(server: &Server, name: &str, arguments: &str, input: Stdio) -> String {
    let arguments = format!("-h 127.0.0.1 -p {} {arguments}", server.port());
    run(name, &arguments.split_whitespace().collect::<Vec<_>>(), input)
}

#[test]
fn redis_cli_runs_commands_in_both_protocols() {
    let server = Server::new(Kind::Perdure).with("requirepass", "secret").started();
    let cli = |arguments: &str| {
        run_against(&server, "redis-cli", &format!("--no-auth-warning -a secret -n 3 {arguments}"), Stdio::null())
    };
    assert_eq!(cli("HSET hash field value"), "1\n");
    assert_eq!(cli("--no-raw HGETALL hash"), "1) \"field\"\n2) \"value\"\n");
    assert_eq!(cli("--no-raw -3 HGETALL hash"), "1# \"field\" => \"value\"\n");
    assert!(cli("--bigkeys").contains("1 hashs with 1 fields"));
}

#[test]
fn redis_cli_pipes_keys_in_and_scans_them_out() {
    let server = Server::new(Kind::Perdure).with("appendonly", "yes").started();
    let keys: BTreeSet<String> = (0..20_000).map(|index| format!("key:{index}")).collect();
    let input = server.scratch().join("commands");
    fs::write(&input, keys.iter().flat_map(|key| encode(&["SET", key, "1"])).collect::<Vec<_>>()).unwrap();

    let report = run_against(&server, "redis-cli", "--pipe", File::open(input).unwrap().into());
    assert!(report.contains("errors: 0, replies: 20000"), "{report}");
    let scanned = run_against(&server, "redis-cli", "--scan", Stdio::null());
    assert!(scanned.lines().map(str::to_owned).collect::<BTreeSet<_>>() == keys);
    assert_eq!(run_against(&server, "redis-cli", "--scan --pattern key:1999?", Stdio::null()).lines().count(), 10);
}

#[test]
fn redis_benchmark_completes_its_default_suite() {
    let server = Server::new(Kind::Perdure).with("appendonly", "yes").started();
    for arguments in ["-n 400 -c 10 --csv", "-n 400 -c 5 -P 16 --csv"] {
        let report = run_against(&server, "redis-benchmark", arguments, Stdio::null());
        let tests: Vec<_> = report.lines().map(|line| line.split(',').next().unwrap()).collect();
        assert_eq!((tests[0], tests[1], tests.len()), ("\"test\"", "\"PING_INLINE\"", 21), "{report}");
    }
    let counter = server.client().run("GET counter:__rand_int__");
    assert!(counter != Reply::Null && counter.text().parse::<u32>().unwrap() >= 800, "{counter:?}");
}

#[test]
fn redis_check_rdb_and_redis_check_aof_accept_our_files() {
    for rdb_preamble in ["yes", "no"] {
        let server = Server::new(Kind::Perdure).with("appendonly", "yes").with("aof-timestamp-enabled", "yes");
        let mut server = server.with("aof-use-rdb-preamble", rdb_preamble).started();
        let (mut client, mut workload) = (server.client(), Workload::portable(Random::from_env()));
        workload.run(&mut client, 3000);
        client.run("XADD events 1-1 field value");
        client.rewrite_log();
        workload.run(&mut client, 3000);
        server.stop();

        let report = run("redis-check-rdb", &[server.dir().join("dump.rdb")], Stdio::null());
        assert!(report.contains("Checksum OK") && report.contains("RDB looks OK"), "{report}");
        let manifest = server.dir().join("appendonlydir/appendonly.aof.manifest");
        let report = run("redis-check-aof", &[manifest], Stdio::null());
        assert!(report.contains("All AOF files and manifest are valid"), "{report}");
    }
}
