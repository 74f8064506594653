//! An API server that answers the sidecars with 429.

use std::time::{Duration, Instant};

use perdure_e2e_tests::Cluster;

use crate::group::{Group, QUORUM, eventually, namespace, others};

const NO_SEATS: &str = "
apiVersion: flowcontrol.apiserver.k8s.io/v1
kind: PriorityLevelConfiguration
metadata: {name: no-seats}
spec:
  type: Limited
  limited: {nominalConcurrencyShares: 0, borrowingLimitPercent: 0, limitResponse: {type: Reject}}
---
apiVersion: flowcontrol.apiserver.k8s.io/v1
kind: FlowSchema
metadata: {name: no-seats}
spec:
  matchingPrecedence: 2
  priorityLevelConfiguration: {name: no-seats}
  rules:
    - subjects: [{kind: ServiceAccount, serviceAccount: {name: carts-sidecar, namespace: throttled}}]
      resourceRules: [{verbs: ['*'], apiGroups: ['*'], resources: ['*'], namespaces: ['*']}]";

fn rejected(cluster: &Cluster) -> f64 {
    let metrics = cluster.kubectl("get --raw /metrics");
    let lines = metrics
        .lines()
        .filter(|line| line.starts_with(r#"apiserver_flowcontrol_rejected_requests_total{flow_schema="no-seats""#));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

#[test]
fn throttled_sidecars_back_off_while_writes_go_on_and_return_when_it_ends() {
    let Some(namespace) = namespace("throttled") else { return };
    let group = Group::start(&namespace, QUORUM);
    let (cluster, primary) = (namespace.cluster(), group.settle());
    let mut client = group.service.client();
    let mut write_for = |seconds| {
        let began = Instant::now();
        eventually("the time has passed", || {
            client.run("INCR during");
            (began.elapsed() > Duration::from_secs(seconds)).then_some(())
        });
    };

    let throttle = namespace.impose(NO_SEATS);
    eventually("calls are rejected", || (rejected(cluster) > 0.0).then_some(()));
    write_for(8);
    let (began, before) = (Instant::now(), rejected(cluster));
    write_for(12);
    // A slow machine only lowers it. The three pods' calls to the Lease alone would be 12 a second without a back-off.
    let rate = (rejected(cluster) - before) / began.elapsed().as_secs_f64();
    assert!(rate > 0.0 && rate < 5.0, "{rate} calls a second");

    drop(throttle);
    let heir = others(primary)[0];
    group.switch_to(heir);
    assert_eq!(group.successor_of(primary), heir);
}
