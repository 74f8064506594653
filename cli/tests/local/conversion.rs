//! `perdure convert`, judged by running its manifest beside a Redis that has the same file.

use std::fs;
use std::process::Command;

use perdure_api::Manifest;
use perdure_backup_tests::{Cache, assert_says};
use perdure_harness::{Client, Port, Process, Reply, stock_redis_conf, tool, wait_for};

/// The manifest, and the notes.
fn convert(cache: &Cache, file: impl AsRef<[u8]>) -> (String, String) {
    fs::write(cache.path("redis.conf"), file).expect("the file can be written");
    let output = cache.command("convert redis.conf --name carts").output().expect("perdure runs");
    let [manifest, notes] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).expect("text"));
    assert!(output.status.success(), "{notes}");
    (manifest, notes)
}

#[test]
fn the_cache_has_the_settings_that_redis_takes_from_the_file() {
    let mut cache = Cache::new("");
    fs::write(cache.path("memory.conf"), "maxmemory 300m\nmaxmemory-policy allkeys-lfu\n").unwrap();
    let edits = "save 5 5\nsave \"\"\nsave 900 1\nSAVE 60 500\nappendonly yes\nappendfsync no\ninclude memory.conf\n\
        auto-aof-rewrite-min-size 1000001\nauto-aof-rewrite-percentage 0\nhash-max-listpack-entries 7\n\
        notify-keyspace-events xE\nrdbcompression no\nclient-output-buffer-limit pubsub 1mb 2kb 3\n";
    let stock = fs::read_to_string(stock_redis_conf()).unwrap();
    let is_of_machine =
        |line: &&str| ["dir ", "logfile ", "pidfile ", "daemonize "].iter().any(|it| line.starts_with(it));
    let stock: String = stock.split_inclusive('\n').filter(|line| !is_of_machine(line)).collect();
    let (manifest, _) = convert(&cache, stock + edits);
    cache.write_manifest(&manifest);
    cache.start();

    let port = Port::reserve();
    let mut redis = Command::new(tool("redis-server"));
    let _redis =
        Process::spawn(redis.current_dir(cache.path("")).args(["redis.conf", "--port", &port.number().to_string()]));
    let mut redis = wait_for("Redis serves", || Client::local(port.number()).ok());
    let options = "save appendonly appendfsync maxmemory maxmemory-policy auto-aof-rewrite-min-size rdbcompression \
        auto-aof-rewrite-percentage hash-max-listpack-entries notify-keyspace-events client-output-buffer-limit databases";
    for option in options.split_whitespace() {
        assert_eq!(cache.client().config(option), redis.config(option), "{option} in\n{manifest}");
    }
}

#[test]
fn passwords_become_secrets_and_all_that_is_left_out_is_named() {
    let mut cache = Cache::new("");
    let file = "requirepass hunter1\nuser App on >hunter2 ~app:* +@read\nuser old off >hunter3 +@all\nmasterauth hunter4\n\
        Hunter5!\nrename-command FLUSHALL hunter6\ntls-client-key-file-pass hunter7\nmaxclient 5\nhz 20\nport 7000\n\
        include gone.conf\n";
    let (manifest, notes) = convert(&cache, file);
    assert!(!(manifest.clone() + &notes).to_lowercase().contains("hunter"), "{manifest}{notes}");
    for named in ["user old", "masterauth", "line 5", "renaming commands", "'maxclients'", " hz", ": port", "gone.conf"]
    {
        assert_says(&notes, named);
    }
    assert_says(&notes, "Secret carts-user-app, with the key `password` for the password of redis.conf, line 2");

    let secret =
        |name| format!("---\n{{kind: Secret, metadata: {{name: carts-{name}}}, stringData: {{password: {name}}}}}\n");
    cache.write_manifest(manifest + &secret("password") + &secret("user-app"));
    cache.start();
    let mut client = cache.client();
    wait_for("the user exists", || (client.ask("AUTH App user-app") == Reply::ok()).then_some(()));
    assert!(!client.ask("GET app:1").is_error() && client.ask("SET app:1 v").is_error_starting("NOPERM"));
}

#[test]
fn the_log_is_off_only_if_the_file_says_so_as_it_would_to_redis() {
    let cache = Cache::new("");
    for (file, has_log) in [
        ("maxmemory 1gb", true),
        ("appendonly no", false),
        ("save \"\"", false),
        ("SAVE 60 1", false),
        ("appendonly yes\nsave 60 1", true),
    ] {
        let (manifest, notes) = convert(&cache, file);
        assert_eq!(Manifest::parse(&manifest).unwrap().cache.settings.persistence.appendonly, has_log, "{file}");
        assert_eq!(notes.contains("The log is off"), !has_log, "{file}");
        assert!(!manifest.contains("appendfsync"), "{manifest}");
    }
}

#[test]
fn a_file_as_windows_saves_it_gives_the_same_manifest_and_a_bad_one_gives_none() {
    let cache = Cache::new("");
    let file = "# café\nappendonly yes # on\nmaxmemory 1GB\n";
    let wide = format!("\u{feff}{}", file.replace('\n', "\r\n"));
    let wide: Vec<_> = wide.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_says(&convert(&cache, file).0, "maxmemory: \"1Gi\"");
    assert_eq!(convert(&cache, wide), convert(&cache, file));

    let huge = "#".repeat(2 << 20);
    for (file, cause) in [
        ("\nmaxmemory lots", "redis.conf, line 2: 'maxmemory'"),
        ("save 900", "line 1: 'save'"),
        ("dir \"open", "line 1 has unbalanced quotes"),
        ("include redis.conf", "include itself"),
        (&huge, "more than the 1048576 bytes"),
    ] {
        fs::write(cache.path("redis.conf"), file).unwrap();
        let output = cache.fails("convert redis.conf");
        assert!(output.contains(cause) && !output.contains("apiVersion"), "{output}");
    }
}
