//! Nodes, the operator and the API server go away, and come back.

use std::thread;
use std::time::{Duration, Instant};

use perdure_e2e_tests::Cluster;
use perdure_harness::Reply;
use serde_json::json;

use crate::group::{ASYNCHRONOUS, Group, PODS, PRIMARY_PORT, QUORUM, Undo, eventually, fill, holds, namespace, others};

fn stop_operator(cluster: &'static Cluster) -> Undo {
    let kubectl = move |line: &str| cluster.kubectl(&format!("-n {} {line}", Cluster::OPERATOR_NAMESPACE));
    let deployment = kubectl("get deployment -o name");
    let replicas = kubectl(&format!("get {deployment} -o jsonpath={{.spec.replicas}}"));
    kubectl(&format!("scale {deployment} --replicas=0"));
    eventually("the operator is gone", || kubectl("get pods -o name").is_empty().then_some(()));
    Undo::by(move || drop(kubectl(&format!("scale {deployment} --replicas={replicas}"))))
}

/// Without quorum, so that nothing but the permit stands between two primaries.
#[test]
fn with_the_operator_down_a_partitioned_primary_stops_before_another_leads_and_returns_as_a_replica() {
    let Some(namespace) = namespace("partition") else { return };
    let group = Group::start(&namespace, ASYNCHRONOUS);
    let old = group.settle();
    let mut client = group.service.client();
    fill(&mut client, "before", 2);
    let rivals: Vec<_> = others(old).into_iter().map(|pod| group.door_of(pod, PRIMARY_PORT)).collect();
    let _operator = stop_operator(namespace.cluster());

    let open_connection = thread::spawn(move || {
        let mut last_sent = Instant::now();
        loop {
            let sent = Instant::now();
            match client.try_call(&["INCR", "doomed"]) {
                Ok(Reply::Integer(_)) => last_sent = sent,
                ending => return (last_sent, ending.map_err(|error| error.kind())),
            }
            thread::sleep(Duration::from_millis(5));
        }
    });
    let partition = group.fault("isolate", "heal", Some(&group.node_of(old)));
    let cut_at = Instant::now();
    let first_of_new = eventually("another pod accepts a write", || {
        let mut client = rivals.iter().find_map(|door| door.open(Duration::from_secs(5)).ok())?;
        (client.try_call(&["SET", "first", "1"]).ok()? == Reply::ok()).then(Instant::now)
    });
    assert!(open_connection.is_finished(), "the old primary still has its client");
    let (last_of_old, ending) = open_connection.join().unwrap();
    assert!(cut_at < last_of_old, "the client was cut off too, so this proves nothing");
    assert!(last_of_old < first_of_new);
    assert!(ending.as_ref().is_err_and(|kind| *kind != std::io::ErrorKind::WouldBlock), "not closed: {ending:?}");

    let new = group.successor_of(old);
    eventually("only the new primary has the label", || {
        (namespace.kubectl("get pods -l perdure.dev/role=primary -o name") == format!("pod/{new}")).then_some(())
    });
    fill(&mut group.service.client(), "after", 1);
    let promotion = group.role(new)["lastPromotion"].take();
    assert_eq!((&promotion["from"], &promotion["lossless"]), (&old.into(), &false.into()), "{promotion}");

    drop(partition);
    assert_eq!(group.settle(), new);
    for pod in PODS {
        let mut client = group.door_of(pod, 6379).client();
        assert!(holds(&mut client, "before") && holds(&mut client, "after"), "{pod}");
    }
    let set_aside = group.role(old)["setAside"].take();
    assert!(set_aside["bytes"].as_u64() > Some(0), "the writes that were lost are not reported: {set_aside}");
}

#[test]
fn after_all_pods_are_killed_the_stalest_waits_and_the_newest_data_wins() {
    let Some(namespace) = namespace("stalest") else { return };
    let group = Group::start(&namespace, ASYNCHRONOUS);
    let [stalest, newest, _] = PODS;
    group.switch_to(newest);
    eventually("the switchover is done", || (group.settle() == newest).then_some(()));
    let nodes = PODS.map(|pod| group.node_of(pod));
    assert!(nodes[0] != nodes[1] && nodes[1] != nodes[2] && nodes[0] != nodes[2], "not spread: {nodes:?}");
    let mut client = group.door_of(newest, PRIMARY_PORT).client();
    fill(&mut client, "old", 2);

    let first = group.fault("kill", "start", Some(&nodes[0]));
    fill(&mut client, "new", 1);
    let rest = [&nodes[1], &nodes[2]].map(|node| group.fault("kill", "start", Some(node)));
    drop(first);
    let waiting = eventually("the stalest pod says what it waits for", || {
        Some(group.role(stalest)["waiting"].take()).filter(|waiting| waiting["unheard"] == json!([1, 2]))
    });
    assert!(waiting["reason"].as_str().unwrap().contains("carts-1, carts-2"), "{waiting}");

    drop(rest);
    assert_ne!(group.settle(), stalest);
    for pod in PODS {
        let mut client = group.door_of(pod, 6379).client();
        assert!(holds(&mut client, "old") && holds(&mut client, "new"), "{pod}");
    }
}

#[test]
fn an_api_outage_stops_no_writes_and_a_lost_majority_takes_none_until_the_spec_gives_up_on_it() {
    let Some(namespace) = namespace("waiting") else { return };
    let group = Group::start(&namespace, QUORUM);
    let primary = group.settle();
    let term = group.role(primary)["term"].take();
    let mut client = group.service.client();
    fill(&mut client, "kept", 2);

    // A permit that lapsed would close this connection. The outage lasts for three of them.
    let outage = group.fault("freeze-api", "thaw-api", None);
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(12) {
        client.run("INCR during");
        thread::sleep(Duration::from_millis(20));
    }
    assert!(group.role(primary)["error"].is_string(), "the outage went unnoticed");
    drop(outage);
    eventually("the Lease is renewed again", || group.role(primary)["error"].is_null().then_some(()));
    client.run("INCR during");
    assert_eq!(group.role(primary)["term"], term);

    let frozen: Vec<_> = others(primary).iter().map(|pod| group.node_of(pod)).collect();
    let frozen: Vec<_> = frozen.iter().map(|node| group.fault("freeze", "thaw", Some(node))).collect();
    let hold = eventually("the last pod says what it waits for", || {
        Some(group.role(primary)["hold"].take()).filter(|hold| hold["token"].is_string())
    });
    assert!(hold["reason"].as_str().unwrap().contains("majority"), "{hold}");
    assert!(namespace.try_perdure("promote").unwrap_err().contains("the election is blocked"));
    let forced = namespace.perdure(&format!("promote --force --pod {primary}"));
    assert!(forced.contains("once a majority of the pods answers"), "{forced}");
    eventually("the forced pod has had its time", || group.role(primary)["waiting"].is_object().then_some(()));
    assert!(group.door_of(primary, PRIMARY_PORT).open(Duration::from_secs(5)).is_err());

    // The operator may be on a frozen node, and would pass this on.
    let settings = namespace.get("configmap/carts-settings")["data"]["settings.json"].take();
    namespace.apply_cache("carts", ASYNCHRONOUS);
    let patch = json!({"data": {"settings.json": settings.as_str().unwrap().replace("\"quorum\"", "\"primary\"")}});
    namespace.try_kubectl("patch configmap/carts-settings --patch-file=/dev/stdin", &patch.to_string()).unwrap();
    fill(&mut group.door_of(primary, PRIMARY_PORT).client(), "forced", 0);
    assert_eq!(group.role(primary)["lastPromotion"]["cause"], "forced");

    drop(frozen);
    namespace.apply_cache("carts", QUORUM);
    assert_eq!(group.settle(), primary);
    eventually("quorum is back", || (group.role(primary)["quorum"] == true).then_some(()));
    let mut replica = group.door_of(others(primary)[0], 6379).client();
    assert!(holds(&mut replica, "kept") && holds(&mut replica, "forced"));
}
