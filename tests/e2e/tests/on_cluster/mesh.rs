//! A cache whose pods a service mesh has taken over. `mesh.yaml` is the mesh.

use perdure_e2e_tests::{Cluster, Namespace, setting};
use perdure_harness::{Reply, wait_until};

#[test]
fn starts_elections_and_drills_work_behind_an_injected_proxy() {
    let Some(cluster) = Cluster::get() else { return };
    let (s3, namespace) = (cluster.start_s3(), Namespace::with_level(cluster, "mesh", "privileged"));
    let _mesh =
        namespace.impose(&include_str!("mesh.yaml").replace("SHELL_IMAGE", &setting("PERDURE_E2E_SHELL_IMAGE")));
    let trial = "run trial --image=none --labels=perdure.dev/cache=carts --dry-run=server";
    wait_until("the policy is in force", || namespace.try_kubectl(trial, "").is_err_and(|why| why.contains("params")));

    let spec = format!(
        "{{instances: 3, replication: {{acknowledge: quorum}}, backup: {{targets: [{{name: offsite, s3: {}}}]}},
          bootstrap: {{restore: {{target: offsite, ifExists: true}}}}}}",
        namespace.s3_target(&s3)
    );
    let cache = namespace.apply_cache("carts", &spec);
    cache.wait_for("Ready");
    assert_eq!(cache.pod()["spec"]["containers"][1]["name"], "proxy");
    cache.client().run("SET kept yes");

    let old = cache.primary();
    namespace.kubectl(&format!("delete pod {old} --wait=false"));
    cache.wait_for_status("another pod leads", |status| {
        status["primary"].as_str().is_some_and(|it| it != old).then_some(())
    });
    cache.wait_for_reason("Replicated", "InSync");
    assert_eq!(cache.client().run("GET kept"), Reply::bulk("yes"));
    namespace.perdure("backup");
    assert!(namespace.perdure("verify").contains("Target offsite passed."));
}
