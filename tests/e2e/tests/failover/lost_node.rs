//! A node that is gone for good, with a replica's volume and a lone instance's on it.

use perdure_e2e_tests::Namespace;
use perdure_harness::Reply;

use crate::group::{ASYNCHRONOUS, Group, eventually, fill, holds, namespace, others};

/// Runs the command that a condition's message ends with.
#[track_caller]
fn follow_advice(namespace: &Namespace, message: &str) -> String {
    let prefix = format!("kubectl perdure -n {} ", namespace.name());
    namespace.perdure(message.rsplit_once(&prefix).expect("it names a command").1)
}

#[test]
fn the_node_is_named_changes_go_on_and_one_command_replaces_the_pod() {
    let Some(namespace) = namespace("lost-node") else { return };
    let (cluster, s3) = (namespace.cluster(), namespace.cluster().start_s3());
    let group = Group::start(&namespace, ASYNCHRONOUS);
    let lost = others(group.settle())[0];
    let node = group.node_of(lost);
    fill(&mut group.service.client(), "before", 2);
    let backup = format!("backup: {{targets: [{{name: offsite, s3: {}}}]}}", namespace.s3_target(&s3));
    let lone = namespace
        .apply_cache("lone", &format!("{{{backup}, pod: {{nodeSelector: {{kubernetes.io/hostname: {node}}}}}}}"));
    lone.wait_for("Ready");
    namespace.perdure("console lone -- SET kept yes");
    namespace.perdure("backup lone");
    let refusal = namespace.try_perdure(&format!("replace carts --pod {lost}")).unwrap_err();
    assert!(refusal.contains("its node is not gone"), "{refusal}");

    let revival = group.fault("kill", "start", Some(&node));
    let advice = group.cache.wait_for_reason("Replicated", "NodeLost");
    assert!(advice.starts_with(&format!("{lost}: its node {node} is not ready")), "{advice}");
    assert!(lone.wait_for_reason("Ready", "NodeLost").contains(&format!("delete the Node {node}")));

    namespace
        .apply_cache("carts", &ASYNCHRONOUS.replacen('{', "{maxmemory: 64Mi, pod: {annotations: {rolled: once}}, ", 1))
        .wait_for("Ready");
    for pod in others(lost) {
        assert_eq!(group.cache.pod_named(pod)["metadata"]["annotations"]["rolled"], "once", "{pod}");
    }
    assert_eq!(group.service.client().config("maxmemory"), (64 << 20).to_string());
    assert_eq!(follow_advice(&namespace, &advice), format!("{lost} has been replaced."));
    group.cache.wait_for_reason("Replicated", "InSync");
    assert!(holds(&mut group.door_of(lost, 6379).client(), "before"));

    // A cloud deletes the Node, and Kubernetes its pods a minute later. Their successors wait for their volumes.
    cluster.kubectl(&format!("delete node {node}"));
    namespace.kubectl("delete pod lone-0 --force --ignore-not-found");
    namespace.apply_cache("lone", &format!("{{{backup}}}"));
    let advice = eventually("the pod waits for its volume", || {
        let pod =
            namespace.kubectl("get pod lone-0 --ignore-not-found -o jsonpath={.status.phase}{.spec.nodeSelector}");
        (pod == "Pending").then(|| lone.wait_for_reason("Ready", "NodeLost"))
    });
    assert!(advice.starts_with(&format!("its node {node} no longer exists")), "{advice}");
    let refusal = namespace.try_perdure("replace lone --pod lone-0").unwrap_err();
    assert!(refusal.contains("the only copy") && namespace.exists("pvc/data-lone-0"), "{refusal}");
    follow_advice(&namespace, &advice);
    lone.wait_for("Ready");
    assert_eq!(lone.client().run("GET kept"), Reply::bulk("yes"));

    drop(revival);
    eventually("the node takes pods again, for the tests that follow", || {
        let state = format!("get node {node} -o jsonpath={{.metadata.name}}{{.spec.taints}}");
        (cluster.try_kubectl(&state, "").ok()? == node).then_some(())
    });
}
