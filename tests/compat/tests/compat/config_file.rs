//! redis.conf as packages ship it and as people really save it.

use std::fs;

use perdure_harness::{Kind, Reply, Server, stock_redis_conf};

const FILE: &str = "# Réglages du cache\nappendonly yes\nappendfsync always\n\nsave 900 1\nsave 60 5000\n\
    dbfilename \"my dump.rdb\"\nauto-aof-rewrite-min-size 2mb\n";

const SETTINGS: [(&str, &str); 5] = [
    ("appendonly", "yes"),
    ("appendfsync", "always"),
    ("save", "900 1 60 5000"),
    ("dbfilename", "my dump.rdb"),
    ("auto-aof-rewrite-min-size", "2097152"),
];

#[track_caller]
fn assert_settings(server: &Server, variant: &str) {
    for (name, value) in SETTINGS {
        assert_eq!(server.client().config(name), value, "{name}, from a file with {variant}");
    }
}

#[test]
fn editors_do_not_change_the_meaning() {
    let windows = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    let variants: [(&str, Vec<u8>); 10] = [
        ("nothing special", FILE.into()),
        ("CRLF", FILE.replace('\n', "\r\n").into()),
        ("no last newline", FILE.trim_end().into()),
        ("a byte-order mark", format!("\u{feff}{}", FILE.split_once('\n').unwrap().1).into()),
        ("UTF-16LE", windows.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-16BE", windows.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("a Latin-1 comment", FILE.chars().map(|character| character as u8).collect()),
        ("comments after values", FILE.replace('\n', "  # it's \"why\n").into()),
        ("tabs and indentation", FILE.replace('\n', " \t\n\t").replace("appendfsync ", "appendfsync\t\t").into()),
        ("capitals", FILE.to_uppercase().replace("MY DUMP.RDB", "my dump.rdb").into()),
    ];
    for (variant, bytes) in variants {
        println!("{variant}");
        assert_settings(&Server::new(Kind::Perdure).with_config_file(bytes).started(), variant);
    }
}

#[test]
fn later_lines_win_over_included_ones_and_flags_win_over_all() {
    let server = Server::new(Kind::Perdure);
    let included = server.scratch().join("included file.conf");
    fs::write(&included, FILE.replace("always", "no").replace("2mb", "1mb")).unwrap();
    let file = format!("appendonly no\ninclude {included:?}\nappendfsync always\nauto-aof-rewrite-min-size 3mb\n");
    assert_settings(&server.with_config_file(file).with("auto-aof-rewrite-min-size", "2mb").started(), "an include");
}

#[test]
fn mistakes_are_refused_with_their_line() {
    for (line, hint) in [
        ("apendfsync always", "appendfsync"),
        ("appendfsync sometimes", "everysec"),
        ("appendonly", "appendonly"),
        ("auto-aof-rewrite-min-size 2 mb", "auto-aof-rewrite-min-size"),
        ("save 900", "save"),
        ("dbfilename \"dump.rdb", "quot"),
        ("dbfilename ../dump.rdb", "dbfilename"),
        ("include nowhere.conf", "nowhere.conf"),
    ] {
        let mut server = Server::new(Kind::Perdure).with_config_file(format!("{}{line}\n", "#\n".repeat(136)));
        let log = server.refusal().log;
        assert!(log.contains("137") && log.contains(hint), "{line}: {log}");
        assert_eq!(fs::read_dir(server.dir()).unwrap().count(), 0, "{line}");
    }
}

#[test]
fn a_refusal_does_not_print_the_password() {
    let log = Server::new(Kind::Perdure).with_config_file("requirepass hunter2 hunter3\n").refusal().log;
    assert!(log.contains("requirepass") && !log.contains("hunter"), "{log}");
}

#[test]
fn debians_stock_file_means_what_it_means_to_redis() {
    let [ours, theirs] = [Kind::Perdure, Kind::Redis].map(|kind| {
        let server = Server::new(kind).with("daemonize", "no");
        let scratch = server.scratch().to_str().unwrap();
        let stock = fs::read_to_string(stock_redis_conf()).unwrap();
        let file = ["/var/lib/redis", "/var/log/redis", "/run/redis"].iter().fold(stock, |file, system_folder| {
            assert!(file.contains(system_folder));
            file.replace(system_folder, scratch)
        });
        server.with_config_file(file).started()
    });
    let pattern = "CONFIG GET save append* auto-aof-* aof-load-truncated aof-use-* rdbc* dbfilename databases timeout";
    for (name, value) in theirs.client().run(pattern).into_pairs() {
        assert_eq!(ours.client().config(&name.text()), value.text(), "{name:?}");
    }
    assert_eq!(ours.client().run("SAVE"), Reply::ok());
}

#[test]
fn every_option_of_redis_and_valkey_is_accepted_with_its_default() {
    for peer in [Kind::Redis, Kind::Valkey] {
        let options = Server::new(peer).started().client().run("CONFIG GET *").into_pairs();
        let lines = options.iter().map(|(name, value)| (name.text(), value.text()));
        let file: String = lines
            .filter(|(name, value)| !value.is_empty() && !["dir", "proc-title-template"].contains(&name.as_str()))
            .map(|(name, value)| format!("{name} {value}\n"))
            .collect();
        assert!(file.lines().count() > 100);
        let server = Server::new(Kind::Perdure).with_config_file(file).started();
        assert_eq!(server.client().run("SET a 1"), Reply::ok());
    }
}

#[test]
fn config_rewrite_saves_live_changes_and_keeps_comments() {
    let file = FILE.replace("appendfsync always", "# Every write matters.\nappendfsync no # for now") + "# The end.\n";
    let mut server = Server::new(Kind::Perdure).with_config_file(&file).started();
    let changes = [
        ("appendfsync", "everysec"),
        ("save", "30 2"),
        ("rdbcompression", "no"),
        ("stop-writes-on-bgsave-error", "no"),
        ("no-appendfsync-on-rewrite", "yes"),
        ("auto-aof-rewrite-percentage", "0"),
        ("auto-aof-rewrite-min-size", "12345"),
        ("aof-load-truncated", "no"),
        ("aof-use-rdb-preamble", "no"),
        ("aof-timestamp-enabled", "yes"),
        ("aof-rewrite-incremental-fsync", "no"),
        ("rdb-save-incremental-fsync", "no"),
        ("aof-rewrite-max-bandwidth", "1048576"),
        ("requirepass", "a \"b\" #c\nappendonly no"),
    ];
    let mut client = server.client();
    changes.iter().for_each(|(name, value)| client.set_config(name, value));
    let path = server.scratch().join("redis.conf");
    let [first, second] = [(); 2].map(|()| {
        client.run("CONFIG REWRITE");
        fs::read_to_string(&path).unwrap()
    });
    assert_eq!(first, second);
    for comment in ["# Réglages du cache\n", "# Every write matters.\nappendfsync everysec", "# for now", "# The end."]
    {
        assert!(first.contains(comment), "{comment:?} is gone from:\n{first}");
    }

    server.restart();
    let mut client = server.client();
    assert_eq!(client.call(&["AUTH", changes[13].1]), Reply::ok());
    for (name, value) in changes.into_iter().chain([SETTINGS[0], SETTINGS[3]]) {
        assert_eq!(client.config(name), value, "{name}");
    }
}
