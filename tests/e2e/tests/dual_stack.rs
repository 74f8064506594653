//! A cluster with IPv4 and IPv6.

mod ip_families;

use std::net::IpAddr;

use perdure_e2e_tests::Cluster;

#[test]
fn a_cache_is_reached_in_both_families() {
    let Some(cluster) = Cluster::get() else { return };
    let addresses = ip_families::replicate_fail_over_and_back_up(cluster);
    assert!(matches!(addresses[..], [IpAddr::V4(_), IpAddr::V6(_)]), "{addresses:?}");
}
