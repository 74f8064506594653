//! The whole quick start, as it is written, from a clean clone of the last commit to a restored cache.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

use perdure_e2e_tests::{Cluster, repository};

#[test]
fn a_clone_becomes_an_image_an_operator_and_a_restored_cache() {
    let Some(cluster) = Cluster::bare() else { return };
    let (home, repository) = (tempfile::tempdir().unwrap(), repository().canonicalize().unwrap());
    let clone = home.path().join("perdure");
    assert!(Command::new("git").args(["clone", "--quiet"]).args([&repository, &clone]).status().unwrap().success());
    let page = fs::read_to_string(clone.join("docs/guide/quick-start.md")).unwrap();
    let blocks = page.split("```").skip(1).step_by(2);
    let script: String = blocks.map(|block| block.split_once('\n').unwrap().1).collect();
    assert!(script.starts_with("docker build"), "{script}");

    // The plugin must be the one that the page installs. Builds reuse their dependencies from one run to the next.
    let ahead = [repository.join("tests/image/docker"), home.path().join("bin")];
    let path = env::join_paths(ahead.into_iter().chain(env::split_paths(&env::var_os("PATH").unwrap()))).unwrap();
    let mut bash = cluster.outside("bash");
    bash.args(["-exc", &format!("cd \"$0\"\n{script}")]).arg(&clone).env("PATH", path);
    bash.env("CARGO_INSTALL_ROOT", home.path()).env("PERDURE_E2E_ARCHIVES", home.path());
    bash.env("CARGO_TARGET_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).join("quick-start"));
    let output = bash.stderr(Stdio::inherit()).output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && said.contains("Target nearby passed."), "{said}");
    assert_eq!(said.lines().last(), Some("hello"));
    let image = cluster.kubectl("get pod recovered-0 -o jsonpath={.spec.containers[0].image}");
    assert_eq!(image, format!("registry.example.com/perdure:{}", env!("CARGO_PKG_VERSION")));
}
