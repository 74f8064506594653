//! The rule for starting: with volumes gone, a cache takes the newest data that there is, or waits for a person.

use perdure_e2e_tests::{Cache, Cluster, Namespace};
use perdure_harness::{Content, Reply};

use crate::recovery::wait_until_shipping;

const PODS: [&str; 3] = ["carts-0", "carts-1", "carts-2"];

#[test]
fn a_cache_with_nothing_left_waits_for_each_loss_to_be_accepted() {
    let Some(cluster) = Cluster::get() else { return };
    let namespace = Namespace::new(cluster, "nothing-left");
    let cache = namespace.apply_cache("carts", "{}");
    cache.wait_for("Ready");
    assert_eq!(cache.client().config("appendfsync"), "always");
    assert!(namespace.try_perdure("accept-loss carts").unwrap_err().contains("no pod of carts says"));
    for by_manifest in [false, true] {
        cache.client().run("SET a 1");
        namespace.kubectl("delete pvc/data-carts-0 pod/carts-0");
        let message = cache.wait_for_reason("Ready", "DataMissing");
        let (advice, command) = message.rsplit_once(", or run: kubectl perdure -n nothing-left ").unwrap();
        if by_manifest {
            namespace.apply_cache("carts", &format!("{{acceptLoss: {}}}", advice.rsplit_once(' ').unwrap().1));
        } else {
            assert!(namespace.perdure(command).ends_with("carts will start empty."));
        }
        cache.wait_for_reason("Ready", "Serving");
        assert_eq!(cache.client().run("DBSIZE"), Reply::Integer(0));
    }
}

#[track_caller]
fn assert_restored(cache: &Cache<'_>, content: &Content) {
    cache.wait_for_reason("Replicated", "InSync");
    for pod in PODS {
        Content::of(&mut cache.client_of_pod(pod)).assert_same_as(content, pod);
    }
    assert_eq!(cache.status()["lastRestore"]["target"], "far");
}

#[test]
fn the_archive_wins_over_old_claims_and_over_volumes_that_are_lost_under_running_pods() {
    let Some(cluster) = Cluster::get() else { return };
    let (s3, namespace) = (cluster.start_s3(), Namespace::new(cluster, "old-claims"));
    let backup = format!("backup: {{targets: [{{name: far, continuous: {{}}, s3: {}}}]}}", namespace.s3_target(&s3));
    let apply = |fields: &str| namespace.apply_cache("carts", &format!("{{{fields}, {backup}}}"));
    let write = |cache: &Cache<'_>, line| {
        wait_until_shipping(cache);
        let mut client = cache.client();
        client.run(line);
        Content::of(&mut client)
    };
    let cache = apply("instances: 3");
    cache.wait_for("Ready");
    write(&cache, "SET of three");
    apply("instances: 1").wait_for("Ready");
    let content = write(&cache, "SET of one");
    namespace.kubectl("delete persistentcache/carts --cascade=foreground");
    namespace.kubectl("delete pvc/data-carts-0");
    apply("instances: 3").wait_for("Ready");
    assert_restored(&cache, &content);
    cache.wait_for_event("Restored");

    let content = write(&cache, "SET of three-again");
    let now = jiff::Timestamp::now();
    let covers = format!("restore carts --time {now} --dry-run");
    perdure_harness::wait_until("the write is shipped", || namespace.try_perdure(&covers).is_ok());
    let restored = cache.status()["lastRestore"]["time"].take();
    for script in
        ["kill -STOP $server", "cd /proc/$server/root/var/lib/perdure/data && rm -r ./* && kill -KILL $server"]
    {
        PODS.into_iter().for_each(|pod| drop(cache.beside_server_of(pod, script)));
    }
    cache.wait_for_status("it has restored again", |status| (status["lastRestore"]["time"] != restored).then_some(()));
    assert_restored(&cache, &content);

    apply(&format!("instances: 3, bootstrap: {{restore: {{target: far, time: '{now}'}}}}"));
    assert!(cache.wait_for_reason("Bootstrapped", "NotApplied").contains("delete the cache and its claims"));
}
