//! How the operator and the sidecars prove to each other that they hold the control token, without sending it.
//!
//! They call a pod by its address, which a stranger may have by then. So each pod has a key of its own, which follows
//! from the token, the pod's uid and its address. What is sent to an address is of no use anywhere else, and of none
//! at all once that pod has left it.

use std::net::IpAddr;

use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use subtle::ConstantTimeEq;

/// On a request, and on its answer.
pub const HEADER: &str = "perdure-signature";

/// One pod at one address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PodAddress {
    pub uid: String,
    pub ip: IpAddr,
}

/// It has no `Debug`, so that it cannot reach a log.
pub struct PodKey(String);

impl PodKey {
    pub fn new(token: &str, pod: &PodAddress) -> Self {
        Self(sign(token, &[pod.uid.as_bytes(), pod.ip.to_string().as_bytes()]))
    }

    /// `path` includes the query.
    pub fn sign_request(&self, method: &str, path: &str, body: &[u8]) -> String {
        sign(&self.0, &[b"request", method.as_bytes(), path.as_bytes(), body])
    }

    /// `request` is the signature of the request.
    pub fn sign_answer(&self, request: &str, status: u16, body: &[u8]) -> String {
        sign(&self.0, &[b"answer", request.as_bytes(), &status.to_be_bytes(), body])
    }

    /// With this, a replica logs in to that pod's server.
    pub fn replication_password(&self) -> String {
        sign(&self.0, &[b"replication"])
    }
}

/// Takes the same time wherever the two differ.
pub fn matches(given: Option<&[u8]>, expected: &str) -> bool {
    given.is_some_and(|given| given.ct_eq(expected.as_bytes()).into())
}

fn sign(key: &str, parts: &[&[u8]]) -> String {
    let mut mac = Hmac::<Sha256>::new_from_slice(key.as_bytes()).expect("HMAC takes a key of any length");
    for part in parts {
        mac.update(&(part.len() as u64).to_be_bytes());
        mac.update(part);
    }
    mac.finalize().into_bytes().iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn nothing_that_is_meant_for_one_pod_at_one_address_fits_another() {
        let places =
            [("t", "a", "10.0.0.1"), ("t", "b", "10.0.0.1"), ("t", "a", "10.0.0.2"), ("other", "a", "10.0.0.1")];
        let mut seen = BTreeSet::new();
        for (token, uid, ip) in places {
            let key = PodKey::new(token, &PodAddress { uid: uid.into(), ip: ip.parse().unwrap() });
            let request = key.sign_request("POST", "/v1/role/peer", b"{}");
            let others = [key.sign_request("POST", "/v1/role/peer{", b"}"), key.sign_answer(&request, 200, b"{}")];
            for secret in [request.clone(), key.replication_password()].into_iter().chain(others) {
                assert!(seen.insert(secret));
            }
        }
    }
}
