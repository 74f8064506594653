//! A cluster with IPv6 alone.

mod ip_families;

use std::net::IpAddr;

use perdure_e2e_tests::Cluster;

#[test]
fn a_cache_runs_without_ipv4() {
    let Some(cluster) = Cluster::get() else { return };
    let addresses = ip_families::replicate_fail_over_and_back_up(cluster);
    assert!(matches!(addresses[..], [IpAddr::V6(_)]), "{addresses:?}");
}
