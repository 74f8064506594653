//! What must work whichever IP families a cluster has.

use std::net::{IpAddr, SocketAddr};

use perdure_e2e_tests::{Cluster, Namespace};
use perdure_harness::{Client, Reply, wait_for};
use perdure_platform_tests::{items, text};

/// Returns the addresses of the cache's Service, at each of which it was reached.
pub fn replicate_fail_over_and_back_up(cluster: &'static Cluster) -> Vec<IpAddr> {
    let (s3, namespace) = (cluster.start_s3(), Namespace::new(cluster, "families"));
    let target = format!("{{name: offsite, s3: {}}}", namespace.s3_target(&s3));
    let spec = format!("{{instances: 3, replication: {{acknowledge: quorum}}, backup: {{targets: [{target}]}}}}");
    let cache = namespace.apply_cache("carts", &spec);
    cache.wait_for("Ready");
    cache.client().run("SET kept yes");
    namespace.perdure("promote");
    namespace.perdure("backup");
    assert!(namespace.perdure("verify").contains("Target offsite passed."));
    cache.wait_for_reason("Replicated", "InSync");

    let addresses = |name| {
        let service = namespace.get(&format!("service/{name}"));
        items(&service["spec"]["clusterIPs"]).map(|ip| text(ip).parse().expect("an address")).collect::<Vec<IpAddr>>()
    };
    for address in [addresses("carts"), addresses("carts-ro")].concat() {
        let mut client = wait_for("the Service answers", || Client::tcp(SocketAddr::new(address, 6379)).ok());
        client.call(&["AUTH", &cache.secret("password")]);
        assert_eq!(client.run("GET kept"), Reply::bulk("yes"), "{address}");
    }
    addresses("carts")
}
