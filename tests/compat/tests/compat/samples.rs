//! RDB files written by many releases of Redis and Valkey, from the folder that `PERDURE_RDB_SAMPLES` names.

use std::env;
use std::fs;
use std::path::Path;

use perdure_harness::{Content, Kind, Server, skip};

/// The server's content, or its log if it refuses the file.
fn load(kind: Kind, file: &Path) -> Result<(Server, Content), String> {
    let mut server = Server::new(kind).with("save", "");
    fs::copy(file, server.dir().join("dump.rdb")).expect("the sample can be copied");
    server.try_start().map_err(|refusal| refusal.log)?;
    let content = server.content();
    Ok((server, content))
}

/// We load it, as Valkey does if it can, and what we save of it gives Valkey the same content.
fn check(file: &Path) -> Result<(), String> {
    let same = |found: &Content, expected: &Content, context| match found.difference_from(expected) {
        Some(difference) => Err(format!("{context}: {difference}")),
        None => Ok(()),
    };
    let (server, ours) = load(Kind::Perdure, file)?;
    if let Ok((_, valkeys)) = load(Kind::Valkey, file) {
        same(&ours, &valkeys, "beside Valkey")?;
    }
    server.client().run("SAVE");
    same(&load(Kind::Valkey, &server.dir().join("dump.rdb"))?.1, &ours, "saved by us and loaded by Valkey")
}

#[test]
fn every_sample_loads() {
    let Some(folder) = env::var_os("PERDURE_RDB_SAMPLES") else {
        return skip("PERDURE_RDB_SAMPLES does not name a folder of RDB files");
    };
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> = paths.filter(|path| path.extension().is_some_and(|extension| extension == "rdb")).collect();
    assert!(!files.is_empty(), "the folder holds no RDB files");
    let failures = files.iter().filter_map(|file| Some(format!("\n{}: {}", file.display(), check(file).err()?)));
    let report: String = failures.collect();
    assert!(report.is_empty(), "{report}");
}
