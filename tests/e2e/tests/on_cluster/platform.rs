//! What platform teams add to the pods, the claims and the Services, and a cache without a password.

use perdure_e2e_tests::{Cluster, Namespace};
use perdure_harness::{Reply, wait_until};
use serde_json::json;

#[test]
fn the_pods_take_a_teams_ids_volumes_and_proxy() {
    let Some(cluster) = Cluster::get() else { return };
    let (s3, namespace) = (cluster.start_s3(), Namespace::new(cluster, "extras"));
    // The bucket's host does not exist. The S3 server also answers the requests that a proxy would be sent.
    let bucket = namespace.s3_target(&s3).replace(&s3.endpoint(), "http://backups.invalid");
    namespace.kubectl("create configmap notes --from-literal=owner=shop");
    // kind's own volumes ignore fsGroup.
    cluster.script(&["volumes", "1", "64M"]);
    let storage = "storage: {size: 64Mi, storageClassName: local}";
    let spec = format!(
        "
  {storage}
  backup: {{targets: [{{name: offsite, s3: {bucket}}}]}}
  pod:
    securityContext: {{runAsUser: 1234, fsGroup: 4321}}
    env: [{{name: HTTP_PROXY, value: '{}'}}]
    volumes: [{{name: notes, configMap: {{name: notes}}}}]
    volumeMounts: [{{name: notes, mountPath: /etc/notes}}]",
        s3.endpoint()
    );
    namespace.apply_cache("carts", &spec).wait_for("Ready");
    for container in ["server", "sidecar"] {
        let inside = |line: &str| namespace.kubectl(&format!("exec carts-0 -c {container} -- {line}"));
        assert_eq!([inside("id -u"), inside("cat /etc/notes/owner")], ["1234", "shop"]);
        assert!(inside("id -G").split(' ').any(|group| group == "4321"));
    }
    namespace.perdure("console -- SET kept yes");
    namespace.perdure("backup");
    assert!(namespace.perdure("verify").contains("Target offsite passed."));

    // The volume's files now belong to another user and group than the pod's.
    namespace.apply_cache("carts", &format!("{{{storage}}}")).wait_for("Ready");
    assert_eq!(namespace.perdure("console -- APPEND kept !"), "4");
    namespace.perdure("rewrite");

    let over_the_data = "pod: {volumes: [{name: a, emptyDir: {}}], volumeMounts: [{name: a, mountPath: /var/lib}]}";
    let cache = namespace.apply_cache("carts", &format!("{{{storage}, {over_the_data}}}"));
    let refusal = cache.wait_for_reason("Ready", "InvalidSpec");
    assert!(refusal.contains("spec.pod.volumeMounts[0].mountPath"), "{refusal}");
    assert_eq!(namespace.perdure("console -- GET kept"), "yes!");
}

#[test]
fn claims_and_services_change_with_no_restart() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "labels");
    let cache = namespace.apply_cache("carts", "{storage: {labels: {team: shop, backup: nightly}}}");
    cache.wait_for("Ready");
    let incarnation = cache.incarnation();
    namespace.kubectl("label pvc/data-carts-0 theirs=stays");
    assert_eq!(namespace.get("pvc/data-carts-0")["metadata"]["labels"]["backup"], "nightly");

    let service = "{type: LoadBalancer, port: 7000, loadBalancerSourceRanges: [203.0.113.0/24]}";
    let spec = format!("storage: {{labels: {{team: web}}, annotations: {{tier: gold}}}}, service: {service}");
    namespace.apply_cache("carts", &format!("{{{spec}}}")).wait_for("Ready");
    let claim = namespace.get("pvc/data-carts-0")["metadata"].take();
    let labels = ["team", "backup", "theirs"].map(|key| &claim["labels"][key]);
    assert_eq!(json!([labels, claim["annotations"]["tier"]]), json!([["web", null, "stays"], "gold"]));
    let template = "get statefulsets -o jsonpath={.items[*].spec.volumeClaimTemplates[0].metadata.labels}";
    wait_until("new claims would have the new labels", || namespace.kubectl(template) == r#"{"team":"web"}"#);

    for name in ["carts", "carts-ro"] {
        let ranges = namespace.get(&format!("service/{name}"))["spec"]["loadBalancerSourceRanges"].take();
        assert_eq!(ranges, json!(["203.0.113.0/24"]));
        assert_eq!(cache.client_of(name).run("DBSIZE"), Reply::Integer(0));
    }
    assert!(cache.secret("port") == "7000" && cache.secret("uri").ends_with(":7000"));
    namespace.apply_cache("carts", "{}").wait_for("Ready");
    assert_eq!((cache.client().run("DBSIZE"), cache.incarnation()), (Reply::Integer(0), incarnation));
}

#[test]
fn only_the_explicit_word_opens_a_cache_and_its_removal_closes_it_again() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "passwordless");
    let cache = namespace.apply_cache("carts", "{instances: 2, auth: {enabled: false}}");
    cache.wait_for("Ready");
    assert_eq!(cache.secret("uri"), "redis://carts.passwordless.svc:6379");
    let mut stranger = cache.client();
    assert_eq!([stranger.run("SET kept yes"), stranger.run("WAIT 1 30000")], [Reply::ok(), Reply::Integer(1)]);

    namespace.apply_cache("carts", "{instances: 2}").wait_for("Ready");
    assert!(stranger.try_call(&["GET", "kept"]).is_err(), "a connection without a password is still open");
    assert!(cache.ask_as_stranger(&["GET", "kept"]).is_error_starting("NOAUTH"));
    assert_eq!(cache.client().run("GET kept"), Reply::bulk("yes"));

    namespace.apply_cache("carts", "{instances: 2, auth: {enabled: false}}").wait_for("Ready");
    assert_eq!(cache.ask_as_stranger(&["GET", "kept"]), Reply::bulk("yes"));
}
