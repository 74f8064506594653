//! Changes of primary that someone asked for, which lose nothing even without quorum, and work that pods share.

use std::io::ErrorKind;

use perdure_harness::Random;

use crate::group::{ASYNCHRONOUS, Group, NAME, PODS, Undo, eventually, namespace, others};
use crate::workload::Workload;

#[test]
fn a_switchover_closes_a_pools_connections_and_loses_nothing_from_one_instance_to_three_and_back() {
    let Some(namespace) = namespace("planned") else { return };
    let group = Group::apply(&namespace, "{}");
    let workload = Workload::start(&group.service);
    let first = group.cache.incarnation();

    namespace.apply_cache(NAME, ASYNCHRONOUS);
    let old = group.settle();
    assert_eq!(old, PODS[0]);
    let mut pool: Vec<_> = (0..3).map(|_| group.service.client()).collect();
    group.switch_to(PODS[2]);
    assert_eq!(group.successor_of(old), PODS[2]);
    for connection in &mut pool {
        let ending = connection.try_call(&["SET", "stale", "1"]).map_err(|error| error.kind());
        assert!(ending.as_ref().is_err_and(|kind| *kind != ErrorKind::WouldBlock), "not closed: {ending:?}");
    }
    workload.await_writes();
    group.settle();
    eventually("the read-only Service has the replicas", || {
        let readers = namespace.kubectl("get pods -l perdure.dev/reads=true -o jsonpath={.items[*].metadata.name}");
        (readers == others(PODS[2]).join(" ")).then_some(())
    });

    // Deleting the primary's pod switches over first.
    namespace.kubectl(&format!("delete pod {}", PODS[2]));
    let heir = group.settle();
    assert_eq!(group.role(heir)["lastPromotion"]["cause"], "switchover");
    group.switch_to(PODS[1]);
    eventually("a surplus pod leads", || (group.settle() == PODS[1]).then_some(()));

    namespace.apply_cache(NAME, "{instances: 1}");
    eventually("the first pod is alone", || (group.role(PODS[0])["role"] == "sole").then_some(()));
    namespace.wait(&format!("pod/{}", PODS[1]), "delete");
    workload.await_writes();
    assert_eq!(group.cache.incarnation(), first);
    let refusals = workload.error_replies();
    assert!(refusals.is_empty(), "{refusals:?}");
    workload.assert_linearizable();
}

#[test]
fn a_drained_node_and_a_deleted_lease_lose_nothing() {
    let Some(namespace) = namespace("drained") else { return };
    let (group, cluster) = (Group::start(&namespace, ASYNCHRONOUS), namespace.cluster());
    let (workload, old) = (Workload::start(&group.service), group.settle());
    let node = group.node_of(old);
    namespace.wait("pdb/carts", "jsonpath={.status.disruptionsAllowed}=1");
    let uncordon = format!("uncordon {node}");
    let cordon = Undo::by(move || drop(cluster.try_kubectl(&uncordon, "")));
    // The pods of other tests' namespaces may still be on their way out.
    namespace.kubectl(&format!("label pod {old} drained=yes"));
    cluster.kubectl(&format!("drain {node} --pod-selector=drained --delete-emptydir-data --timeout=4m"));
    assert_eq!(group.role(group.successor_of(old))["lastPromotion"]["cause"], "switchover");
    workload.await_writes();
    drop(cordon);
    group.settle();

    namespace.kubectl(&format!("delete lease {NAME}"));
    namespace.wait(&format!("lease/{NAME}"), "create");
    namespace.wait(&format!("lease/{NAME}"), "jsonpath={.spec.holderIdentity}");
    group.settle();
    workload.await_writes();
    workload.assert_linearizable();
}

#[test]
fn pods_whose_logs_grow_together_rewrite_them_in_turn() {
    let Some(namespace) = namespace("turns") else { return };
    let rewrite = "{minSize: 2Mi, maxBandwidth: 1Mi, maxFsyncLatency: 0s}";
    let group = Group::start(&namespace, &format!("{{instances: 3, persistence: {{aof: {{rewrite: {rewrite}}}}}}}"));
    let mut pods = PODS.map(|pod| group.door_of(pod, 6379).client());
    let mut random = Random::from_env();
    group.service.client().pipeline((0..3).map(|key| [b"SET".to_vec(), vec![key], random.bytes(1 << 20)]));

    let mut look = |field| pods.each_mut().map(|pod| pod.info_number(field));
    let mut seen_rewriting = [false; 3];
    eventually("every pod has rewritten its log", || {
        // The pods are asked one after the other, so only what holds twice has held at one time.
        let (first, second) = (look("aof_rewrite_in_progress"), look("aof_rewrite_in_progress"));
        let running: Vec<_> = (0..3).filter(|&pod| first[pod] == 1 && second[pod] == 1).collect();
        assert!(running.len() <= 1, "the pods {running:?} rewrite at once");
        running.iter().for_each(|&pod| seen_rewriting[pod] = true);
        (seen_rewriting == [true; 3] && look("aof_base_size").iter().all(|&bytes| bytes > 1 << 20)).then_some(())
    });
}
