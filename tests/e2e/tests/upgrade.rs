//! Caches that the last release made and filled, in today's pods.

use std::time::Duration;

use perdure_e2e_tests::{Cache, Cluster, Namespace, setting};
use perdure_harness::{Content, Reply, wait_until, wait_within};
use perdure_platform_tests::{items, text};

const LIMIT: Duration = Duration::from_secs(240);

/// All that an upgrade must keep of one cache.
struct Before {
    name: &'static str,
    spec: String,
    password: String,
    /// Each backup's name, and what it holds.
    backups: Vec<(String, Content)>,
    /// A time after the last backup, which only the shipped log covers.
    moment: (String, Content),
    content: Content,
}

fn fill(namespace: &Namespace, name: &'static str, spec: String) -> Before {
    let cache = namespace.apply_cache(name, &spec);
    cache.wait_for("Ready");
    cache.wait_for("BackupsCurrent");
    let mut client = cache.client();
    let mut write = |round: &str| {
        client.pipeline((0..1000).map(|key| ["SET".to_owned(), format!("{round}:{key}"), key.to_string()]));
        for line in
            ["RPUSH list", "SADD set", "HSET hash field", "ZADD board 1.5", "XADD stream * round", "SETEX brief 86400"]
        {
            client.run(&format!("{line} {round}"));
        }
        Content::of(&mut client)
    };
    let backups = ["first", "second"].map(|round| {
        let content = write(round);
        let backup = namespace.request_backup(&format!("{name}-{round}"), &format!("{{cache: {name}}}"));
        namespace.wait(&backup, "condition=Complete");
        (text(&namespace.get(&backup)["status"]["targets"][0]["backup"]).to_owned(), content)
    });
    let shipped = write("shipped");
    let clock = namespace.perdure(&format!("console {name} -- TIME"));
    let (seconds, microseconds) = clock.split_once('\n').expect("two numbers");
    let moment = (format!("{seconds}.{microseconds:0>6}"), shipped);
    let restore = format!("restore {name} --time {} --dry-run", moment.0);
    wait_until("the log is shipped", || namespace.try_perdure(&restore).is_ok());
    Before { name, spec, password: cache.secret("password"), backups: backups.into(), moment, content: write("last") }
}

#[track_caller]
fn assert_whole(cache: &Cache<'_>, before: &Before, when: &str) {
    cache.wait_for("Ready");
    assert_eq!(cache.secret("password"), before.password, "{when}");
    Content::of(&mut cache.client()).assert_same_as(&before.content, when);
}

fn assert_restorable(namespace: &Namespace, before: &Before) {
    let backups = before.backups.iter().map(|(backup, content)| (format!("--backup {backup}"), content));
    for (index, (point, content)) in
        backups.chain([(format!("--time {}", before.moment.0), &before.moment.1)]).enumerate()
    {
        let copy = format!("{}-copy{index}", before.name);
        namespace.perdure(&format!("restore {} {point} --to {copy}", before.name));
        Content::of(&mut Cache::named(namespace, &copy).client()).assert_same_as(content, &point);
        namespace.kubectl(&format!("delete persistentcache/{copy}"));
    }
}

#[test]
fn every_key_the_password_and_every_backup_survive() {
    let Some(cluster) = Cluster::bare() else { return };
    let (released, current) = (setting("PERDURE_E2E_RELEASED_IMAGE"), setting("PERDURE_E2E_IMAGE"));
    let (name, tag) = released.rsplit_once(':').unwrap();
    cluster.make_namespace(Cluster::OPERATOR_NAMESPACE, "restricted");
    let chart = format!("{}/charts/perdure", setting("PERDURE_E2E_RELEASED_SOURCE"));
    cluster.helm(&format!("install perdure {chart} --wait --set image.repository={name},image.tag={tag}"));
    let (s3, namespace) = (cluster.start_s3(), Namespace::new(cluster, "upgrade"));
    let backup =
        format!("backup: {{targets: [{{name: offsite, continuous: {{}}, s3: {}}}]}}", namespace.s3_target(&s3));
    let caches = [
        fill(&namespace, "lone", format!("{{{backup}}}")),
        fill(&namespace, "three", format!("{{instances: 3, {backup}}}")),
        fill(&namespace, "pinned", format!("{{instances: 2, image: '{released}', {backup}}}")),
    ];
    assert_eq!(namespace.kubectl("exec lone-0 -c sidecar -- perdure --version"), "perdure 0.1.0");
    let pods = |field: &str| {
        let pods = namespace.get("pods -l app.kubernetes.io/component=server");
        items(&pods["items"]).map(|pod| text(pod.pointer(field).unwrap()).to_owned()).collect::<Vec<_>>()
    };
    let volatile = namespace.apply_cache("volatile", "{persistence: {rdb: {savePoints: []}, aof: {enabled: false}}}");
    volatile.wait_for("Ready");
    volatile.client().run("SET only in-memory");

    let uid = |pod: &str| namespace.try_kubectl(&format!("get pod/{pod} -o jsonpath={{.metadata.uid}}"), "").ok();
    let first_pods = ["pinned-0", "pinned-1"].map(|pod| (pod, uid(pod)));

    cluster.install(&current);
    let pinned = Cache::named(&namespace, "pinned");
    for (pod, first) in first_pods {
        wait_within(LIMIT, &format!("{pod} is replaced"), || uid(pod).filter(|now| Some(now) != first.as_ref()));
    }
    wait_within(LIMIT, "the cache names the cause", || {
        pinned.wait_for_reason("Ready", "SidecarUnreachable").contains("spec.image").then_some(())
    });
    Content::of(&mut pinned.client()).assert_same_as(&caches[2].content, "in the pinned image");
    namespace.apply_cache("pinned", &caches[2].spec.replace(&released, &current));
    for before in &caches {
        for pod in namespace.kubectl(&format!("get pods -l perdure.dev/cache={} -o name", before.name)).lines() {
            let image = format!("get {pod} -o jsonpath={{.spec.containers[0].image}}");
            wait_within(LIMIT, pod, || namespace.try_kubectl(&image, "").ok().filter(|image| *image == current));
        }
        let cache = Cache::named(&namespace, before.name);
        assert_whole(&cache, before, "after the upgrade");
        assert_ne!(cache.status()["lastPromotion"]["lossless"], false, "{}", before.name);
        assert_eq!(cache.client().config("appendfsync"), "everysec", "a stored object keeps its value");
    }
    assert!(Cache::named(&namespace, "three").wait_for_reason("Replicated", "InSync").contains("loses no"));
    volatile.wait_for_reason("Ready", "UpgradeHeld");
    assert_eq!(volatile.client().run("GET only"), Reply::bulk("in-memory"));
    namespace.kubectl("delete pod/volatile-0");
    volatile.wait_for("Ready");
    assert_eq!(pods("/spec/containers/0/image"), [current.as_str(); 7]);
    for before in &caches[..2] {
        assert_restorable(&namespace, before);
    }
}
