//! `spec.auth`, `tls`, `service` and `networkPolicy`: how clients reach a cache.

use std::collections::BTreeMap;

use k8s_openapi::api::networking::v1::NetworkPolicyPeer;
use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::OBJECT_NAME;
use super::rules::{
    CIDR_RULE, NO_AUTH_RULE, NO_PASSWORD_RULE, PASSWORD_RULE_WORD, RANGES_RULE, TAKEN_USER, TAKEN_USER_RULE,
    no_owned_keys, not_matching, rule, rule_at,
};
use crate::quantity::Span;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = rule_at(
    ".enabled",
    "!(has(self.enabled) && !self.enabled) || !has(self.passwordSecret) && !has(self.passwordOverlap)",
    NO_AUTH_RULE,
))]
pub struct Auth {
    /// With false there is no password: whoever reaches the cache may read and delete all of it. true unless set. A
    /// change restarts the pods, one at a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub enabled: Option<bool>,
    /// A Secret in the cache's namespace whose key `password` holds the password. Unless set, one is generated.
    /// Either way, clients find it in the Secret NAME-auth.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub password_secret: Option<String>,
    /// How long a password still works after it was replaced, as in 10m; not at all unless set. A Secret may also hold
    /// the key `previous-password`, which works for as long as it is there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub password_overlap: Option<Span>,
    /// Further users, each with its own password and rights. Applied without a restart.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub users: Vec<User>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
pub struct User {
    /// The name to log in with. `default`, and names that begin with `perdure`, are taken.
    #[schemars(length(max = 63), pattern(r"^[A-Za-z0-9][A-Za-z0-9_.@-]*$"))]
    #[x_kube(validation = not_matching(TAKEN_USER, TAKEN_USER_RULE))]
    pub name: String,
    /// What the user may do, as ACL SETUSER takes it: "~app:* +@read". It holds no passwords.
    #[schemars(length(max = 4096), pattern(r"^[^\x00-\x1f\x7f]+$"))]
    #[x_kube(validation = not_matching(PASSWORD_RULE_WORD, NO_PASSWORD_RULE))]
    pub rules: String,
    /// A Secret in the cache's namespace whose key `password` holds the user's password.
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub password_secret: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Tls {
    /// A Secret of type kubernetes.io/tls in the cache's namespace, valid for NAME.NAMESPACE.svc. With several
    /// instances it needs `ca.crt` too, unless the certificate is self-signed. A renewal needs no restart.
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = rule_at(
    ".loadBalancerSourceRanges",
    "!has(self.loadBalancerSourceRanges) || size(self.loadBalancerSourceRanges) == 0 || self.type == 'LoadBalancer'",
    RANGES_RULE,
))]
pub struct Service {
    /// ClusterIP (the default), NodePort or LoadBalancer.
    #[serde(default, rename = "type")]
    pub type_: ServiceType,
    /// The port that clients connect to; 6379 unless set. The Secret NAME-auth follows it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 65535))]
    pub port: Option<i32>,
    /// The only networks that a LoadBalancer admits, as in 203.0.113.0/24.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 64)))]
    #[x_kube(validation = rule("self.all(r, isCIDR(r) && cidr(r) == cidr(r).masked())", CIDR_RULE))]
    pub load_balancer_source_ranges: Vec<String>,
    /// Further labels.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 64))]
    #[x_kube(validation = no_owned_keys())]
    pub labels: BTreeMap<String, String>,
    /// Annotations, such as a load balancer's.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 64))]
    #[x_kube(validation = no_owned_keys())]
    pub annotations: BTreeMap<String, String>,
}

impl Service {
    pub fn client_port(&self) -> i32 {
        self.port.unwrap_or(super::SERVER_PORT.into())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ServiceType {
    #[default]
    #[serde(rename = "ClusterIP")]
    ClusterIp,
    NodePort,
    LoadBalancer,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NetworkPolicy {
    /// The clients, as in a NetworkPolicy's ingress rule. Unless set, every pod of the cache's namespace.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub from: Vec<NetworkPolicyPeer>,
}
