//! Users and TLS on a replicated cache, and their rotation under writes.

use std::fs;
use std::path::Path;
use std::time::Duration;

use perdure_e2e_tests::{Cluster, Namespace, Writer};
use perdure_harness::{Client, Reply, make_authority, make_certificate, wait_within};
use serde_json::{Value, json};

const HOST: &str = "carts.rotation.svc";
const SPEC: &str = "
  instances: 3
  replication: {acknowledge: quorum}
  tls: {secret: cert}
  auth:
    passwordSecret: mine
    passwordOverlap: 1h
    users: [{name: reader, rules: '~numbered-* +@read', passwordSecret: reader}]";

fn apply_secret(namespace: &Namespace, name: &str, kind: &str, data: &Value) {
    let secret =
        json!({"apiVersion": "v1", "kind": "Secret", "type": kind, "metadata": {"name": name}, "stringData": data});
    namespace.apply(&secret.to_string());
}

/// The further name tells one certificate from the next.
fn issue(namespace: &Namespace, dir: &Path, further_name: &str) {
    make_certificate(dir, "tls", "ca", &format!("DNS:{HOST},DNS:{further_name}"));
    let read = |file: &str| fs::read_to_string(dir.join(file)).expect("openssl wrote it");
    let data = json!({"tls.crt": read("tls.crt"), "tls.key": read("tls.key"), "ca.crt": read("ca.crt")});
    apply_secret(namespace, "cert", "kubernetes.io/tls", &data);
}

#[test]
fn passwords_and_the_certificate_rotate_with_no_outage() {
    let Some(cluster) = Cluster::get() else { return };
    let (namespace, dir) = (Namespace::new(cluster, "rotation"), tempfile::tempdir().unwrap());
    let set_password = |secret, password| apply_secret(&namespace, secret, "Opaque", &json!({"password": password}));
    set_password("mine", "first");
    set_password("reader", "one");
    let cache = namespace.apply_cache("carts", SPEC);
    assert!(cache.wait_for_reason("Ready", "MissingReference").contains("spec.tls.secret"));
    make_authority(dir.path(), "ca");
    issue(&namespace, dir.path(), "first.example");
    cache.wait_for("Ready");
    assert!(cache.secret("uri").starts_with("rediss://"));

    let authority = dir.path().join("ca.crt");
    let log_in = |name: &str, user: &str, password: &str| -> Client {
        let mut dial = cache.tls_dialer(&authority, name);
        wait_within(Duration::from_secs(120), &format!("{name} admits {user} with {password}"), || {
            let mut client = dial().ok()?;
            (client.try_call(&["AUTH", user, password]).ok()? == Reply::ok()).then_some(client)
        })
    };
    let writer = Writer::start("first".into(), cache.tls_dialer(&authority, HOST));
    let incarnations = || ["carts-0", "carts-1", "carts-2"].map(|pod| cache.incarnation_of(pod));
    let before = incarnations();
    assert!(log_in("first.example", "reader", "one").ask("SET a 1").is_error_starting("NOPERM"));

    set_password("mine", "second");
    set_password("reader", "two");
    issue(&namespace, dir.path(), "second.example");
    for (user, password) in [("default", "second"), ("reader", "two"), ("default", "first"), ("reader", "one")] {
        assert!(log_in("second.example", user, password).run("LLEN numbered-writes").integer() > 0);
    }
    writer.assert_nothing_is_lost(|| log_in(HOST, "default", "second"));
    assert_eq!((writer.interruptions(), incarnations()), (0, before));
    cache.wait_for_reason("Replicated", "InSync");
}
