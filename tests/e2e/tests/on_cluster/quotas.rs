//! Namespaces with a ResourceQuota or a LimitRange.

use perdure_e2e_tests::{Cluster, Namespace};
use perdure_harness::wait_until;
use perdure_platform_tests::{items, text};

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

#[test]
fn a_full_cache_takes_a_higher_limit_waits_at_one_that_is_too_low_and_tells_of_a_kill() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "memory-limit");
    let with_limit =
        |limit: &str| namespace.apply_cache("carts", &format!("{{resources: {{limits: {{memory: {limit}}}}}}}"));
    let cache = with_limit("128Mi");
    cache.wait_for("Ready");
    let mut client = cache.client();
    // Not zeros, whose pages would never become resident.
    let value = "x".repeat(1_000_000);
    let mut add = |key: usize| !client.call(&["SET", &key.to_string(), &value]).is_error();
    let keys = (0..).take_while(|key| add(*key)).count();
    assert!((90..105).contains(&keys), "{keys}");

    let pod = cache.pod()["metadata"]["uid"].clone();
    assert!(with_limit("64Mi").wait_for_reason("Ready", "MemoryLimitTooLow").contains("must be at least 1"));
    assert!(
        namespace
            .apply_cache("carts", "{resources: {limits: {memory: 8Gi}}, storage: {size: 1Gi}}")
            .wait_for_reason("Ready", "VolumeTooSmall")
            .contains("storage.size")
    );
    assert_eq!((client.config("maxmemory"), &cache.pod()["metadata"]["uid"]), ((96 << 20).to_string(), &pod));
    with_limit("256Mi").wait_for("Ready");
    assert_eq!(cache.client().config("maxmemory"), (192 << 20).to_string());
    cache.wait_for_reason("WithinMemory", "NoKill");

    // The operator cannot know of a limit that the namespace gives.
    namespace.apply(
        "{apiVersion: v1, kind: LimitRange, metadata: {name: team},
          spec: {limits: [{type: Container, default: {memory: 64Mi}, defaultRequest: {memory: 16Mi}}]}}",
    );
    // Whether the reason is OOMKilled or Killed is up to the container runtime.
    let message = namespace.apply_cache("carts", "{}").wait_for_status("the kill is reported", |status| {
        let condition =
            items(&status["conditions"]).find(|it| it["type"] == "WithinMemory" && it["status"] != "True")?;
        Some(text(&condition["message"]).to_owned())
    });
    assert!(message.contains("server of carts-0") && message.contains("spec.resources.limits.memory"), "{message}");
    with_limit("256Mi").wait_for("Ready");
    assert_eq!(cache.client().run("DBSIZE").integer() as usize, keys);
}
