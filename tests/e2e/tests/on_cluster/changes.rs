//! What edits, repeated applies and deletions do to a running cache.

use perdure_e2e_tests::{Cache, Cluster, Namespace};
use perdure_harness::{Reply, wait_until};

#[test]
fn only_new_resources_restart_the_pod_and_deleting_the_cache_keeps_its_data() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "changes");
    let spec = "{persistence: {aof: {appendfsync: no}}}";
    let cache = namespace.apply_cache("carts", spec);
    cache.wait_for("Ready");
    cache.client().run("SET kept yes");
    let (password, incarnation) = (cache.secret("password"), cache.incarnation());
    assert_confined(&namespace, &cache);

    let manifest = Cache::manifest("carts", spec);
    assert!(namespace.apply(&manifest).ends_with("unchanged"));
    assert_eq!(namespace.try_kubectl("diff -f -", &manifest), Ok(String::new()));
    namespace.try_kubectl("apply --server-side -f -", &manifest).unwrap();
    assert_eq!(namespace.try_kubectl("diff --server-side -f -", &manifest), Ok(String::new()));
    assert_eq!(cache.status()["observedGeneration"], 1);

    // Objects that someone removes or bends are put right.
    namespace.kubectl("delete service/carts");
    namespace.kubectl(r#"patch service/carts-ro -p {"spec":{"selector":{"perdure.dev/reads":"never"}}}"#);
    assert_eq!(cache.client().config("appendfsync"), "no");
    assert_eq!(cache.client_of("carts-ro").run("GET kept"), Reply::bulk("yes"));
    assert_eq!(cache.incarnation(), incarnation);

    namespace.apply_cache("carts", "{resources: {limits: {memory: 128Mi}}}").wait_for("Ready");
    cache.wait_for_event("PodRestarted");
    assert_eq!(cache.pod()["spec"]["containers"][0]["resources"]["limits"]["memory"], "128Mi");
    assert_eq!(cache.client().config("maxmemory"), (96 << 20).to_string());
    assert_eq!(cache.secret("password"), password);

    namespace.kubectl("delete persistentcache/carts");
    namespace.wait("pod/carts-0", "delete");
    let kinds = "statefulsets,services,secrets,configmaps,serviceaccounts,roles,rolebindings,leases";
    wait_until("the password is all that is left of the cache's objects", || {
        namespace.kubectl(&format!("get {kinds} -l perdure.dev/cache -o name")) == "secret/carts-auth"
    });
    assert!(namespace.get("pvc/data-carts-0")["metadata"]["deletionTimestamp"].is_null());
    namespace.apply_cache("carts", "{}").wait_for("Ready");
    assert_eq!(cache.client().run("GET kept"), Reply::bulk("yes"));
}

/// The namespace has already enforced the restricted level; this is what goes beyond it.
fn assert_confined(namespace: &Namespace, cache: &Cache<'_>) {
    let pod = cache.pod();
    for list in ["containers", "initContainers"] {
        assert_eq!(pod["spec"][list][0]["securityContext"]["readOnlyRootFilesystem"], true);
    }
    let may = |what| {
        namespace.try_kubectl(&format!("auth can-i {what} --as system:serviceaccount:changes:carts-sidecar"), "")
    };
    assert!(may("watch configmap/carts-settings").is_ok());
    assert!(may("update lease/carts").is_ok() && may("patch pod/carts-0").is_ok());
    for forbidden in
        ["patch configmap/carts-settings", "get secret/other", "list secrets", "update lease/other", "patch pod/client"]
    {
        assert!(may(forbidden).is_err_and(|answer| answer.trim() == "no"), "{forbidden}");
    }
}

#[test]
fn a_cache_waits_for_its_own_password_and_takes_over_nothing() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "own");
    namespace.kubectl("create service clusterip carts --tcp=80");
    let cache = namespace.apply_cache("carts", "{auth: {passwordSecret: mine}}");
    assert!(cache.wait_for_reason("Ready", "MissingReference").contains("spec.auth.passwordSecret"));

    let password = r##"two words, "quotes", a \ and #ü"##;
    namespace.apply(&format!(
        "apiVersion: v1\nkind: Secret\nmetadata: {{name: mine}}\nstringData: {{password: '{password}'}}"
    ));
    assert!(cache.wait_for_reason("Ready", "NameTaken").contains("Service carts"));
    assert_eq!(namespace.get("service/carts")["spec"]["ports"][0]["port"], 80);

    namespace.kubectl("delete service/carts");
    cache.wait_for("Ready");
    assert_eq!(cache.secret("password"), password);
    assert_eq!(cache.ask_as_stranger(&["AUTH", password]), Reply::ok());
    for line in ["logs carts-0 --all-containers", "get persistentcache,configmap,pod,event -o yaml"] {
        assert!(!namespace.kubectl(line).contains("two words"), "{line}");
    }

    let incarnation = cache.incarnation();
    namespace.kubectl(r#"patch secret/mine -p {"stringData":{"password":"second"}}"#);
    wait_until("the new password is copied", || cache.secret("password") == "second");
    assert_eq!(cache.client().run("DBSIZE"), Reply::Integer(0));
    assert!(cache.ask_as_stranger(&["AUTH", password]).is_error_starting("WRONGPASS"));
    assert_eq!(cache.incarnation(), incarnation);
}

#[test]
fn one_edit_that_turns_the_log_on_and_restarts_the_pod_loses_nothing() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "modes");
    let cache = namespace.apply_cache("carts", "{persistence: {rdb: {savePoints: []}, aof: {enabled: false}}}");
    cache.wait_for_reason("Durable", "PersistenceOff");
    cache.client().run("SET kept only-in-memory");
    let incarnation = cache.incarnation();

    namespace.apply_cache("carts", "{persistence: {rdb: {savePoints: []}}, resources: {limits: {memory: 128Mi}}}");
    cache.wait_for("Ready");
    cache.wait_for("Durable");
    assert_ne!(cache.incarnation(), incarnation);
    assert_eq!(cache.client().run("GET kept"), Reply::bulk("only-in-memory"));
}

#[test]
fn options_and_policies_follow_the_spec_unless_it_is_paused() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "options");
    let exposed = "service: {type: NodePort, labels: {team: shop}}, networkPolicy: {}";
    let cache = namespace.apply_cache("carts", &format!("{{{exposed}, config: {{maxmemory-policy: allkeys-lru}}}}"));
    cache.wait_for("Ready");
    assert_eq!(cache.client().config("maxmemory-policy"), "allkeys-lru");
    assert_eq!(namespace.get("service/carts")["spec"]["type"], "NodePort");
    assert!(namespace.exists("networkpolicy/carts"));
    let incarnation = cache.incarnation();

    namespace.apply_cache("carts", "{config: {maxmemory-polisy: allkeys-lru}}");
    assert!(cache.wait_for_reason("Stalled", "SettingsRejected").contains("maxmemory-polisy"));
    assert!(!namespace.exists("networkpolicy/carts") && !namespace.exists("services -l team"));
    assert_eq!(namespace.get("service/carts")["spec"]["type"], "ClusterIP");

    namespace.apply_cache("carts", "{config: {rdbcompression: no, maxclients: 500}}").wait_for("Ready");
    let mut client = cache.client();
    assert_eq!(["rdbcompression", "maxclients"].map(|option| client.config(option)), ["no", "500"]);

    // The server reads `databases` only at its start.
    namespace.apply_cache("carts", "{paused: true, config: {databases: 4}}").wait_for_reason("Ready", "Paused");
    assert_eq!((cache.client().config("maxclients"), cache.incarnation()), ("500".into(), incarnation));
    namespace.apply_cache("carts", "{config: {databases: 4}}").wait_for_reason("Ready", "Serving");
    assert_eq!(cache.client().config("databases"), "4");
}

#[test]
fn an_import_follows_its_source_until_it_is_cut_over() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "import");
    let spec =
        |cut_over| format!("{{bootstrap: {{import: {{host: old, passwordSecret: old-auth, cutOver: {cut_over}}}}}}}");
    let (source, cache) = (namespace.apply_cache("old", "{}"), namespace.apply_cache("carts", &spec(false)));
    source.wait_for("Ready");
    source.client().run("SET early yes");
    cache.wait_for_status("the import follows", |status| (status["import"]["phase"] == "Following").then_some(()));
    cache.wait_for_reason("Ready", "Importing");
    let mut client = source.client();
    client.run("SET late yes");
    wait_until("the cache has the last write", || client.run("WAIT 1 1000") == Reply::Integer(1));
    cache.wait_for_status("there is no lag", |status| (status["import"]["lagBytes"] == 0).then_some(()));

    namespace.apply_cache("carts", &spec(true)).wait_for("Ready");
    assert_eq!(cache.client().run("DEL early late"), Reply::Integer(2));
    let undone = namespace.try_kubectl("apply -f -", &Cache::manifest("carts", &spec(false)));
    assert!(undone.unwrap_err().contains("cannot be undone"));
}
