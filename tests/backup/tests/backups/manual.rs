//! The steps in the manual do what they say.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use perdure_backup_tests::{Cache, age_key, assert_says, finish, key_secret};
use perdure_harness::{Kind, S3, Server, program, tool};

use crate::setting::{ENCRYPTED, NEARBY, archive, moment, targets};

const MANUAL: &str = concat!(
    include_str!("../../../../docs/reference/restore-by-hand.md"),
    include_str!("../../../../docs/guide/backup.md"),
    include_str!("../../../../docs/guide/restore.md")
);

fn blocks(language: &str) -> Vec<&'static str> {
    let opening = format!("```{language}\n");
    MANUAL.split(&opening).skip(1).map(|rest| rest.split_once("```").expect("the block ends").0).collect()
}

/// A shell that stops at the first failure, with these programs' folders before the system's.
fn shell(name: &str, script: &str, programs: &[PathBuf]) -> Command {
    let folders = programs.iter().map(|program| program.parent().expect("a folder").to_owned());
    let path = std::env::join_paths(folders.chain(["/usr/bin".into(), "/bin".into()])).expect("a search path");
    let mut shell = Command::new(name);
    shell.args(["-ec", script]).env("PATH", path);
    shell
}

#[test]
fn an_encrypted_backup_is_restored_with_age_zstd_and_stock_redis_alone() {
    let key = age_key();
    let cache = Cache::new(&targets(&[&[NEARBY, ENCRYPTED]])).with(&key_secret(&[&key])).started();
    fs::write(cache.path("identity"), key).unwrap();
    cache.back_up();
    let content = cache.fill();
    cache.back_up();

    let redis = Server::new(Kind::Redis).with("appendonly", "no");
    let mut shell = shell("sh", blocks("sh")[0], &[tool("age"), tool("zstd")]);
    shell.env("ARCHIVE", archive(&cache)).env("KEY", cache.path("identity"));
    finish(shell.current_dir(redis.dir()), true);
    redis.started().content().assert_same_as(&content, "restored by hand");
}

#[test]
fn the_runbook_brings_a_cache_back_to_before_a_mistake() {
    let s3 = S3::start();
    s3.create_bucket("backups");
    let [manifest, bootstrap] = blocks("yaml")[..] else { panic!("the manual has other manifests") };
    let manifest = manifest
        .replace("https://s3.example.com", &s3.endpoint())
        .replace("my-key-id", S3::ACCESS_KEY_ID)
        .replace("my-secret-key", S3::SECRET_ACCESS_KEY)
        .replace("my-age-key", &age_key());
    assert!(!manifest.contains("example.com") && manifest.contains(&s3.endpoint()), "the test stays on loopback");
    let mut cache = Cache::new("");
    fs::write(cache.path("cache.yaml"), &manifest).unwrap();
    cache.start();
    cache.wait_until_archived();
    let (content, time) = (cache.fill(), moment());
    cache.client().run("FLUSHDB");
    let (mistaken, later) = (cache.content(), moment());

    let [look, try_out, set_aside, prove] = blocks("bash")[..] else { panic!("the runbook has other steps") };
    let home = cache.path("");
    let follow = |script: &str| {
        let mut shell = shell("bash", script, &[program("perdure"), tool("redis-cli")]);
        finish(shell.env("TIME", time.to_string()).current_dir(&home), true)
    };
    cache.stop();
    let output = follow(look);
    assert_says(&output, "RESTORABLE FROM");
    assert_says(&output, "Target offsite passed");
    let output = follow(try_out);
    assert_says(&output, "Nothing was written");
    assert_says(&output, "\n50\n");

    let bootstrap = bootstrap.trim().replace("2026-12-21T09:30:00Z", &time.to_string());
    fs::write(
        cache.path("cache.yaml"),
        manifest.replace("spec:\n", &format!("spec:\n  bootstrap:\n    {bootstrap}\n")),
    )
    .unwrap();
    follow(set_aside);
    cache.start();
    cache.content().assert_same_as(&content, "after the runbook");
    assert_says(&follow(prove), "Target nearby passed");
    cache.assert_restores(later, &mistaken, "a wrong choice can be made again");
}
