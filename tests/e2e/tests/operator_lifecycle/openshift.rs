//! The operator and a cache where the platform assigns the user ids. `openshift.yaml` is the platform.

use perdure_e2e_tests::{Cluster, Namespace};
use perdure_harness::wait_until;

use crate::{OPERATOR, in_system, operator_pods};

#[test]
fn both_run_under_assigned_ids_with_no_setting() {
    let Some(cluster) = Cluster::get() else { return };
    let _alone = OPERATOR.write();
    let (s3, namespace) = (cluster.start_s3(), Namespace::with_level(cluster, "openshift", "baseline"));
    let _platform = namespace.impose(include_str!("openshift.yaml"));
    for (name, first) in [(Cluster::OPERATOR_NAMESPACE, 1000670000), (namespace.name(), 1000680000)] {
        cluster.kubectl(&format!("annotate namespace {name} openshift.io/sa.scc.uid-range={first}/10000"));
        cluster.kubectl(&format!("label namespace {name} openshift=yes"));
    }
    let trial =
        |overrides: &str| namespace.try_kubectl(&format!("run a --image=a --dry-run=server -o json{overrides}"), "");
    wait_until("the policies are in force", || {
        trial("").is_ok_and(|pod| pod.contains("1000680000"))
            && trial(r#" --overrides={"spec":{"securityContext":{"fsGroup":65532}}}"#).is_err()
    });

    in_system(cluster, "delete pods --all --timeout=4m");
    in_system(cluster, "rollout status deployment/perdure-operator --timeout=4m");
    assert_eq!(in_system(cluster, &format!("exec {} -- id -u", operator_pods(cluster)[0])), "1000670000");
    let target = format!("{{name: offsite, s3: {}}}", namespace.s3_target(&s3));
    let cache = namespace.apply_cache("carts", &format!("{{backup: {{targets: [{target}]}}}}"));
    cache.wait_for("Ready");
    assert_eq!(namespace.kubectl("exec carts-0 -c server -- id -u"), "1000680000");
    namespace.perdure("console -- SET kept yes");
    namespace.perdure("backup");
    assert!(namespace.perdure("verify").contains("Target offsite passed."));
    cache.delete_pod();
    assert_eq!(namespace.perdure("console -- GET kept"), "yes");
}
