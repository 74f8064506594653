//! What `kubectl apply` accepts and refuses, with no webhook.

use std::fs;

use perdure_e2e_tests::{Cache, Cluster, Namespace, repository};

const DRY_RUN: &str = "apply --dry-run=server -f -";

fn assert_refused(namespace: &Namespace, manifest: &str, field: &str) {
    match namespace.try_kubectl(DRY_RUN, manifest) {
        Err(message) => assert!(message.contains(field), "{field}: {message}"),
        Ok(_) => panic!("accepted:\n{manifest}"),
    }
}

#[test]
fn bad_manifests_are_refused_by_their_field() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "refusals");
    let cases = fs::read_to_string(repository().join("libs/api/tests/refused.txt")).unwrap();
    let directory = "spec.backup.targets[0].volume.path {backup: {targets: [{name: a, volume: {path: /etc}}]}}";
    for case in cases.lines().filter(|line| !line.starts_with('#')).chain([directory]) {
        let (field, spec) = case.split_once(' ').unwrap();
        assert_refused(&namespace, &Cache::manifest("carts", spec), field);
    }
    for name in ["c".repeat(53).as_str(), "with.dot", "1st"] {
        assert_refused(&namespace, &Cache::manifest(name, "{}"), "metadata.name");
    }

    // It waits for a Secret, so it uses no volume.
    let with_storage =
        |storage| Cache::manifest("carts", &format!("{{auth: {{passwordSecret: none}}, storage: {storage}}}"));
    namespace.apply(&with_storage("{size: 1Gi}"));
    assert_refused(&namespace, &with_storage("{size: 512Mi}"), "spec.storage.size");
    namespace.try_kubectl(DRY_RUN, &with_storage("{size: 2Gi}")).unwrap();
    let late_import = Cache::manifest("carts", "{bootstrap: {import: {host: redis}}}");
    assert_refused(&namespace, &late_import, "only be given when the cache is created");
    assert_refused(&namespace, &with_storage("{storageClassName: other}"), "spec.storage.storageClassName");
    namespace.try_kubectl(DRY_RUN, &with_storage("{size: 1073741824}")).unwrap();

    let backup = namespace.request_backup("once", "{cache: carts}");
    let edit = format!(r#"patch {backup} --type=merge -p {{"spec":{{"cache":"other"}}}}"#);
    assert!(namespace.try_kubectl(&edit, "").unwrap_err().contains("cannot be changed"));
}

#[test]
fn the_longest_name_fits_every_object() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "long");
    let name = "c".repeat(52);
    namespace.apply_cache(&name, "{}").wait_for("Ready");
    assert!(namespace.kubectl("get pcache").contains(&format!("{name}   True")));
}

#[test]
fn every_example_is_accepted_and_explained() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "examples");
    let files = fs::read_dir(repository().join("examples")).unwrap().map(|entry| entry.unwrap().path());
    let examples: Vec<_> = files.filter(|path| path.is_file() && !path.ends_with("local.yaml")).collect();
    assert!(examples.len() >= 9, "{examples:?}");
    for example in examples {
        let outcome = namespace.try_kubectl(DRY_RUN, &fs::read_to_string(&example).unwrap());
        assert!(outcome.is_ok(), "{}: {outcome:?}", example.display());
    }
    assert!(cluster.kubectl("explain persistentcache.spec.persistence.aof.appendfsync").contains("power cut"));
}
