//! Namespaces with a ResourceQuota or a LimitRange.

use perdure_e2e_tests::{Cluster, Namespace};
use perdure_harness::wait_until;

#[test]
fn a_cache_runs_under_a_quota_on_cpu_limits_and_says_when_it_does_not_fit() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "quota");
    namespace.kubectl("create quota team --hard=limits.cpu=1,limits.memory=2Gi");
    namespace.wait("quota/team", "jsonpath={.status.used}");
    let cache = namespace.apply_cache("carts", "{}");
    let refusal = cache.wait_for_reason("Ready", "PodRefused");
    assert!(refusal.contains("quota: team") && refusal.contains("must specify limits.cpu"), "{refusal}");

    let limited = "resources: {requests: {cpu: 10m}, limits: {cpu: 500m, memory: 128Mi}}";
    namespace.apply_cache("carts", &format!("{{{limited}}}")).wait_for("Ready");
    assert_eq!(namespace.perdure("console -- SET kept yes"), "OK");

    let limits = "resources: {limits: {cpu: 300m, memory: 128Mi}}";
    let guaranteed = format!("{limits}, sidecar: {{{limits}}}");
    namespace.apply_cache("carts", &format!("{{{guaranteed}}}")).wait_for("Ready");
    assert_eq!(cache.pod()["status"]["qosClass"], "Guaranteed");

    namespace.apply_cache("carts", &format!("{{{guaranteed}, instances: 2}}"));
    wait_until("the second pod's refusal is told", || {
        let refusal = cache.wait_for_reason("Ready", "PodRefused");
        refusal.contains("carts-1") && refusal.contains("exceeded quota: team")
    });
    assert_eq!(namespace.perdure("console -- GET kept"), "yes");
}

#[test]
fn maxmemory_follows_the_limit_that_the_container_really_has() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "limit-range");
    namespace.apply(
        "{apiVersion: v1, kind: LimitRange, metadata: {name: team},
          spec: {limits: [{type: Container, default: {memory: 200Mi}, defaultRequest: {memory: 16Mi}}]}}",
    );
    let cache = namespace.apply_cache("carts", "{}");
    cache.wait_for("Ready");
    let mut client = cache.client();
    let mut mebibytes = || client.config("maxmemory").parse::<u64>().unwrap() >> 20;
    assert_eq!(mebibytes(), 150);
    for (maxmemory, in_force) in [("64Mi", 64), ("1Gi", 150), ("0", 0)] {
        namespace.apply_cache("carts", &format!("{{maxmemory: {maxmemory}}}")).wait_for("Ready");
        assert_eq!(mebibytes(), in_force, "{maxmemory}");
    }

    namespace.apply_cache("carts", "{}").wait_for("Ready");
    let larger = r#"{"spec":{"containers":[{"name":"server","resources":{"limits":{"memory":"400Mi"}}}]}}"#;
    namespace.kubectl(&format!("patch pod carts-0 --subresource=resize -p {larger}"));
    wait_until("it follows a pod that was resized", || mebibytes() == 300);
}
