//! The demo and the steps in the manual do what they say.

use std::path::Path;
use std::process::Command;

use perdure_api::Manifest;
use perdure_backup_tests::{Cache, assert_says, finish};
use perdure_harness::{Kind, Server, program, tool};

use crate::specs::VOLUME_TARGET;

const MANUAL: &str =
    concat!(include_str!("../../../docs/reference/restore-by-hand.md"), include_str!("../../../docs/guide/backup.md"));

fn block(language: &str) -> &'static str {
    let rest = MANUAL.split_once(&format!("```{language}\n")).expect("the manual has such a block").1;
    rest.split_once("```").expect("the block ends").0
}

#[test]
fn the_demo_runs_to_its_last_line() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let mut demo = Command::new(root.join("scripts/demo"));
    let output = finish(demo.arg(program("perdure").parent().unwrap()).current_dir(root), true);
    assert_eq!(output.matches("All 1005 keys are as they were written.").count(), 2, "{output}");
    assert_says(output.lines().last().unwrap(), "perdure run examples/local.yaml --dir data --port 6379");
}

#[test]
fn the_manifest_in_the_manual_is_valid() {
    assert_eq!(Manifest::parse(block("yaml")).unwrap().cache.settings.targets.len(), 2);
}

#[test]
fn a_backup_is_restored_by_hand_with_zstd_and_stock_redis() {
    let cache = Cache::new(&format!("backup: {{targets: [{VOLUME_TARGET}]}}")).started();
    cache.back_up();
    let content = cache.fill();
    cache.back_up();

    let redis = Server::new(Kind::Redis).with("appendonly", "no");
    let path = format!("{}:{}", tool("zstd").parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut shell = Command::new("sh");
    shell.args(["-ec", block("sh")]).env("PATH", path).env("ARCHIVE", cache.path("backups/default/carts"));
    finish(shell.current_dir(redis.dir()), true);
    redis.started().content().assert_same_as(&content, "restored by hand");
}
