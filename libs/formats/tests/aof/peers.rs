//! Real Redis and Valkey read what we write, and we read what they write.

use std::fs;
use std::process::Command;

use perdure_formats::manifest::{Entry, Manifest};
use perdure_harness::{Kind, Reply, Server, tool};

use crate::logs::{Log, load};

#[test]
fn redis_and_valkey_load_a_sealed_log_and_append_to_it() {
    for kind in [Kind::Redis, Kind::Valkey] {
        let log = Log::new().batch(&["SELECT 0", "SET gone 1"]).batch(&["FLUSHALL"]).raw(b"#TS:1800000000\r\n");
        let log = log.batch(&["MULTI", "SET a 1", "INCR a", "EXEC"]).set("b", b"\0\r\n#TS:1\r\n").close();
        let mut server = Server::new(kind).with("appendonly", "yes").with("aof-timestamp-enabled", "yes");
        let dir = server.dir().join("appendonlydir");
        let (manifest_path, path) = (dir.join("appendonly.aof.manifest"), dir.join("appendonly.aof.1.incr.aof"));
        let increments = vec![Entry { name: "appendonly.aof.1.incr.aof".to_owned(), seq: 1 }];
        fs::create_dir(&dir).unwrap();
        fs::write(&manifest_path, Manifest { increments, superseded: true, ..Manifest::default() }.render()).unwrap();
        fs::write(&path, &log.bytes).unwrap();

        for file in [&manifest_path, &path] {
            let output = Command::new(tool("redis-check-aof")).arg(file).output().unwrap();
            let text = String::from_utf8_lossy(&output.stdout);
            assert!(output.status.success() && text.contains("is valid"), "{text}");
        }
        server.start();
        assert_eq!(server.client().run("GET a"), Reply::bulk("2"));
        assert_eq!(server.client().run("DBSIZE"), Reply::Integer(2));
        server.client().run("SET c 3");
        server.stop();
        assert_eq!(load(&fs::read(&path).unwrap()).clean()[8..], ["SELECT 0", "SET c 3"]);
    }
}
