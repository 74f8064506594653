//! Two instances with the default settings: either may go, and no acknowledged write goes with it.

use std::thread;

use perdure_harness::Reply;
use serde_json::json;

use crate::group::{Group, PODS, PRIMARY_PORT, eventually, fill, holds, namespace};

/// Waits until both vote and replies wait for both, and names the primary and the replica.
fn settle(group: &Group<'_>) -> [&'static str; 2] {
    eventually("one pod leads and waits for the other", || {
        [[PODS[0], PODS[1]], [PODS[1], PODS[0]]].into_iter().find(|[primary, replica]| {
            let role = group.role(primary);
            role["role"] == "primary" && role["quorum"] == true && role["inSync"] == json!([replica])
        })
    })
}

#[test]
fn the_replica_takes_over_with_every_write_unless_it_was_dropped() {
    let Some(namespace) = namespace("pair") else { return };
    let group = Group::apply(&namespace, "{instances: 2}");
    let [first, second] = settle(&group);
    group.cache.wait_for_reason("Spread", "SeparateNodes");
    let nodes = [first, second].map(|pod| group.node_of(pod));
    let mut client = group.door_of(first, PRIMARY_PORT).client();
    let mut acknowledged = client.run("INCR count").integer();
    let writer = thread::spawn(move || {
        while let Ok(Reply::Integer(count)) = client.try_call(&["INCR", "count"]) {
            acknowledged = count;
        }
        acknowledged
    });
    let partition = group.fault("isolate", "heal", Some(&nodes[0]));
    let acknowledged = writer.join().unwrap();
    let mut client = group.door_of(second, PRIMARY_PORT).client();
    assert!(client.run("INCRBY count 0").integer() >= acknowledged);
    assert_eq!(group.role(second)["lastPromotion"]["lossless"], true);
    drop(partition);
    assert_eq!(settle(&group), [second, first]);

    // The replica is dropped, and misses these writes.
    let partition = group.fault("isolate", "heal", Some(&nodes[0]));
    fill(&mut client, "alone", 0);
    assert_eq!(group.role(second)["members"], json!([second]));
    let freeze = group.fault("freeze", "thaw", Some(&nodes[1]));
    drop(partition);
    let hold = eventually("the dropped pod says what it waits for", || {
        Some(group.role(first)["hold"].take()).filter(|hold| hold["token"].is_string())
    });
    assert_eq!(hold["remedy"], format!("go on with the data of {first}"));
    assert_ne!(group.role(first)["role"], "primary");
    drop(freeze);
    assert_eq!(settle(&group), [second, first]);
    assert!(holds(&mut group.door_of(first, 6379).client(), "alone"));
}
