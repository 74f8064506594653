//! Backups and restores off the main road: nothing to restore, a target that fails, and a volume as the target.

use perdure_e2e_tests::{Cluster, Namespace, s3_secret};
use perdure_harness::{Reply, S3, wait_until};

fn s3_target(s3: &S3, name: &str, bucket: &str) -> String {
    format!("{{name: {name}, s3: {{bucket: {bucket}, endpoint: '{}', credentialsSecret: s3}}}}", s3.endpoint())
}

#[test]
fn a_restore_that_finds_nothing_starts_no_server_unless_allowed_to() {
    let Some(cluster) = Cluster::get() else { return };
    let (s3, namespace) = (cluster.start_s3(), Namespace::new(cluster, "nothing"));
    s3.create_bucket("empty");
    let spec = |if_exists: bool| {
        let restore = format!("{{restore: {{target: far, ifExists: {if_exists}}}}}");
        format!("{{backup: {{targets: [{}]}}, bootstrap: {restore}}}", s3_target(&s3, "far", "empty"))
    };

    // A target that cannot be read is not an empty one, whatever ifExists says.
    let cache = namespace.apply_cache("carts", &spec(true));
    assert!(cache.wait_for_reason("Ready", "RestoreFailed").contains("Secret"));
    cache.wait_for_event("RestoreFailed");

    namespace.apply_cache("carts", &spec(false));
    namespace.wait("persistentcache/carts", "jsonpath={.status.observedGeneration}=2");
    namespace.apply(&s3_secret());
    wait_until("the cache says that there is no backup", || {
        let message = cache.wait_for_reason("Ready", "RestoreFailed");
        message.contains("no backup") && message.contains("ifExists")
    });
    assert_eq!(cache.pod()["status"]["containerStatuses"][0]["started"], false);

    namespace.apply_cache("carts", &spec(true));
    assert!(cache.wait_for_reason("Ready", "Serving").contains("started empty"));
    assert_eq!(cache.client().run("DBSIZE"), Reply::Integer(0));
}

#[test]
fn a_volume_target_works_beside_one_that_fails_and_outlives_the_cache() {
    let Some(cluster) = Cluster::get() else { return };
    let (s3, namespace) = (cluster.start_s3(), Namespace::new(cluster, "nearby"));
    let near = "{name: near, volume: {claimName: backups}}";
    let targets = format!("backup: {{targets: [{near}, {}]}}", s3_target(&s3, "far", "absent"));
    let cache = namespace.apply_cache("carts", &format!("{{{targets}}}"));
    assert!(cache.wait_for_reason("Ready", "MissingReference").contains("spec.backup.targets[0].volume.claimName"));
    let typo = namespace.request_backup("typo", "{cache: carts, target: naer}");
    let early = namespace.request_backup("early", "{cache: carts, target: near}");

    let claim = "{accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}";
    namespace
        .apply(&format!("apiVersion: v1\nkind: PersistentVolumeClaim\nmetadata: {{name: backups}}\nspec: {claim}"));
    // The Secret of `far` does not exist, so nobody knows that the cache is new.
    assert!(cache.wait_for_reason("Ready", "RestoreFailed").contains("The newest data may be in target far"));
    namespace.perdure("accept-loss carts");
    namespace.wait(&early, "condition=Complete");
    assert!(namespace.wait_for_reason(&typo, "Failed", "NotFound").contains("naer"));

    cache.client().run("SET kept on-the-second-volume");
    let both = namespace.request_backup("both", "{cache: carts}");
    assert!(namespace.wait_for_reason(&both, "Failed", "Failed").starts_with("far: "));
    assert!(namespace.get(&both)["status"]["targets"][0]["backup"].is_string());
    assert!(cache.wait_for_reason("BackupsCurrent", "BackupFailed").starts_with("far: "));
    cache.wait_for("Ready");

    namespace.kubectl("delete persistentcache/carts --cascade=foreground");
    namespace.kubectl("delete pvc/data-carts-0");
    let cache = namespace.apply_cache("carts", &format!("{{{targets}, bootstrap: {{restore: {{target: near}}}}}}"));
    assert!(cache.wait_for_reason("Ready", "RestoreFailed").contains("restore the latest from target near"));
    namespace.perdure("accept-loss carts");
    cache.wait_for("Ready");
    assert_eq!(cache.client().run("GET kept"), Reply::bulk("on-the-second-volume"));
}
