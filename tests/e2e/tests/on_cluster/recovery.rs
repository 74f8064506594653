//! Continuous, encrypted backups on a cluster: drills, a lost volume, and a lost namespace.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use perdure_e2e_tests::{Cache, Cluster, Namespace};
use perdure_harness::{Content, Reply, S3, tool};
use serde_json::{Value, json};

use perdure_e2e_tests::s3_secret;

fn key_secret() -> String {
    let key = Command::new(tool("age-keygen")).output().expect("age-keygen runs").stdout;
    let data = json!({"identity": String::from_utf8_lossy(&key)});
    json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "key"}, "stringData": data}).to_string()
}

fn target(s3: &S3, further: &str) -> String {
    let bucket = format!("{{bucket: backups, endpoint: '{}', credentialsSecret: s3}}", s3.endpoint());
    format!(
        "backup: {{targets: [{{name: far, s3: {bucket}, continuous: {{}}, encryption: {{secret: key}}, {further}}}]}}"
    )
}

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).expect("a folder").map(|entry| entry.expect("an entry").path());
    entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

pub fn wait_until_shipping(cache: &Cache<'_>) {
    cache.wait_for_status("the archive keeps up", |status| {
        let target = &status["targets"][0];
        let is_open = target["restorable"].as_array()?.last()?["to"].is_null();
        (is_open && target["archiveLagSeconds"] == 0).then_some(())
    });
}

#[test]
fn a_replicated_cache_comes_back_from_its_bucket_and_key_alone() {
    let Some(cluster) = Cluster::get() else { return };
    let s3 = cluster.start_s3();
    let bucket = s3.create_bucket("backups");
    let spec = format!("{{instances: 3, {}}}", target(&s3, ""));
    let manifests = [s3_secret(), key_secret()].join("\n---\n");

    let namespace = Namespace::new(cluster, "disaster");
    namespace.apply(&manifests);
    let cache = namespace.apply_cache("carts", &spec);
    cache.wait_for("Ready");
    cache.client().run("SET in the-backup");
    let backup = namespace.request_backup("once", "{cache: carts}");
    namespace.wait(&backup, "condition=Complete");
    let name = namespace.get(&backup)["status"]["targets"][0]["backup"].as_str().unwrap().to_owned();
    wait_until_shipping(&cache);
    let mut client = cache.client();
    client.run("SET only in-the-log");
    let content = Content::of(&mut client);
    namespace.destroy();

    let namespace = Namespace::new(cluster, "disaster");
    namespace.apply(&manifests);
    let cache = namespace.apply_cache("carts", &spec);
    cache.wait_for("Ready");
    cache.wait_for_event("Restored");
    for pod in ["carts-0", "carts-1", "carts-2"] {
        Content::of(&mut cache.client_of_pod(pod)).assert_same_as(&content, pod);
    }
    wait_until_shipping(&cache);
    let old =
        files_under(&bucket).into_iter().filter(|path| path.to_string_lossy().contains(&name)).collect::<Vec<_>>();
    assert!(old.iter().any(|path| path.extension().is_some_and(|it| it == "age")), "{old:?}");
}

fn next_drill(cache: &Cache<'_>, passed: bool) -> Value {
    cache.wait_for_status("a drill has ended", |status| {
        Some(status["targets"][0]["lastDrill"].clone()).filter(|drill| drill["passed"] == passed)
    })
}

#[test]
fn a_lost_volume_is_restored_and_a_drill_finds_a_wrong_byte() {
    let Some(cluster) = Cluster::get() else { return };
    let (s3, namespace) = (cluster.start_s3(), Namespace::new(cluster, "drills"));
    let bucket = s3.create_bucket("backups");
    namespace.apply(&[s3_secret(), key_secret()].join("\n---\n"));
    let cache = namespace.apply_cache("carts", &format!("{{{}}}", target(&s3, "drill: {schedule: '* * * * *'}")));
    cache.wait_for("Ready");
    wait_until_shipping(&cache);
    cache.client().run("SET kept yes");

    namespace.kubectl("delete pvc/data-carts-0 --wait=false");
    cache.delete_pod();
    cache.wait_for_event("Restored");
    assert_eq!(cache.status()["lastRestore"]["cause"], "VolumeLost");
    assert_eq!(cache.client().run("GET kept"), Reply::bulk("yes"));

    next_drill(&cache, true);
    cache.wait_for_event("DrillPassed");
    for base in files_under(&bucket).into_iter().filter(|path| path.to_string_lossy().ends_with(".rdb.zst.age")) {
        let mut bytes = fs::read(&base).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(&base, bytes).unwrap();
    }
    let drill = next_drill(&cache, false);
    assert!(drill["message"].as_str().unwrap().contains(".rdb.zst.age"), "{drill}");
    cache.wait_for_event("DrillFailed");
    cache.wait_for_reason("BackupsCurrent", "DrillFailed");
}
