//! A cache that is deleted and applied again at once, before Kubernetes has removed its objects.

use perdure_e2e_tests::{Cache, Cluster, Namespace};
use perdure_harness::{Process, Reply, wait_until};

/// The worst order for the garbage collector: the pods outlive their account and their Secrets.
const SLOW_COLLECTOR: &str = "
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {name: slow-collector}
spec:
  matchConstraints:
    namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: reapplied}}
    resourceRules: [{apiGroups: [apps], apiVersions: [v1], operations: [DELETE], resources: [statefulsets]}]
  validations: [{expression: 'false'}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {name: slow-collector}
spec: {policyName: slow-collector, validationActions: [Deny]}";

#[track_caller]
fn assert_is_back(namespace: &Namespace, cache: &Cache<'_>, count: i64) {
    cache.wait_for("Ready");
    assert_eq!(cache.client().run("INCR lives"), Reply::Integer(count));
    let logs = namespace.kubectl("logs -l perdure.dev/cache=carts -c sidecar --tail=-1");
    assert!(logs.contains("the server is serving") && !logs.contains("Unauthorized"), "{logs}");
    let events = namespace.kubectl("get events -o jsonpath={.items[*].message}");
    assert!(!events.contains("401 Unauthorized"), "{events}");
}

#[test]
fn it_comes_back_with_its_data_and_no_pod_is_locked_out() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "reapplied");
    let apply_anew = |spec: &str| {
        namespace.try_kubectl("replace --force -f -", &Cache::manifest("carts", spec)).unwrap();
    };
    let cache = namespace.apply_cache("carts", "{}");
    assert_is_back(&namespace, &cache, 1);
    let password = cache.secret("password");
    apply_anew("{}");
    assert_is_back(&namespace, &cache, 2);
    assert_eq!(cache.secret("password"), password);

    let three = "{instances: 3, replication: {acknowledge: quorum}}";
    namespace.apply_cache("carts", three).wait_for("Ready");
    let (old_pod, delay) = (cache.incarnation(), namespace.impose(SLOW_COLLECTOR));
    let deletion = "delete statefulset carts --dry-run=server";
    wait_until("the policy is in force", || namespace.try_kubectl(deletion, "").is_err());
    let mut logs = cluster.command("kubectl");
    logs.args(["-n", "reapplied", "logs", &cache.primary(), "-c", "sidecar", "--follow"]);
    let mut last_words = Process::spawn(&mut logs);
    wait_until("the primary's log is followed", || last_words.log().contains("the server is serving"));
    apply_anew(three);
    wait_until("it waits for the old set", || cache.wait_for_reason("Ready", "Starting").contains("StatefulSet carts"));
    drop(delay);
    assert_is_back(&namespace, &cache, 3);
    assert_ne!(cache.incarnation(), old_pod);
    last_words.wait_for_exit();
    assert!(
        !last_words.log().contains("became the primary in time"),
        "it waited for an heir with no Lease: {}",
        last_words.log()
    );

    // With fewer instances, the claims that are left over may have the newest data.
    apply_anew("{}");
    assert_is_back(&namespace, &cache, 4);
    assert_eq!(cache.secret("password"), password);
    assert!(namespace.exists("pvc/data-carts-2") && !namespace.exists("pod/carts-2"));
    namespace.kubectl("delete persistentcache/carts");
    namespace.kubectl("delete pvc -l perdure.dev/cache=carts");
    namespace.wait("secret/carts-auth", "delete");
}
