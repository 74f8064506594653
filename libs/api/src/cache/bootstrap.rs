//! `spec.bootstrap`: where a cache's first content comes from.

use jiff::Timestamp;
use kube::KubeSchema;
use serde::{Deserialize, Serialize};

use super::rules::{POINT_RULE, SOURCE_RULE, count, rule};
use super::{HOST, OBJECT_NAME, TARGET_NAME};

const RFC_3339: &str =
    r"^[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]{1,9})?(Z|[+-][0-9]{2}:[0-9]{2})$";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
// `import` is a reserved word of CEL.
#[x_kube(validation = rule("!has(self.restore) || !has(self.__import__)", SOURCE_RULE))]
pub struct Bootstrap {
    /// Restore from a target before the server starts, if the volume holds no data: the latest, unless one of backup,
    /// time and beforeLastFlush is given. It applies once. Without it, an empty cache restores its own latest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restore: Option<Restore>,
    /// Follow a live Redis or Valkey as its replica, until cutOver.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub import: Option<Import>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = rule(
    count(&["has(self.backup)", "has(self.time)", "has(self.beforeLastFlush) && self.beforeLastFlush"]) + " <= 1",
    POINT_RULE,
))]
pub struct Restore {
    /// The name of one of backup.targets.
    #[schemars(length(max = 63), pattern(TARGET_NAME))]
    pub target: String,
    /// Start empty if the target holds no backup, so that one manifest serves the first start and a recovery.
    /// A target that cannot be read is still an error.
    #[serde(default)]
    pub if_exists: bool,
    /// Restore the backup of this name, as `perdure backups` lists it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128), pattern(r"^[A-Za-z0-9][A-Za-z0-9._-]*$"))]
    pub backup: Option<String>,
    /// Restore the content at this time, as in "2026-12-21T09:30:00Z". The target must have been continuous then.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", length(max = 40), pattern(RFC_3339), extend("format" = "date-time"))]
    pub time: Option<Timestamp>,
    /// Restore the content just before the last FLUSHALL.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub before_last_flush: bool,
    /// Restore what the cache of this name left on the target; this cache's own unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 52), pattern(TARGET_NAME))]
    pub cache: Option<String>,
    /// The namespace under which the backups lie on the target; this cache's own unless set. The target's Secrets
    /// still come from this cache's namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(TARGET_NAME))]
    pub namespace: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
pub struct Import {
    /// The name or address of the server to follow.
    #[schemars(length(max = 253), pattern(HOST))]
    pub host: String,
    /// Its port; 6379 unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 65_535))]
    pub port: Option<i32>,
    /// The user to log in as; its default user unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 255), pattern(r"^[!-~]+$"))]
    pub username: Option<String>,
    /// A Secret in the cache's namespace whose key `password` holds that user's password.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub password_secret: Option<String>,
    /// Connect with TLS.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub tls: bool,
    /// A Secret in the cache's namespace whose key `ca.crt` holds the certificates to trust. It implies tls.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub ca_secret: Option<String>,
    /// Stop following, and accept writes. It cannot be undone.
    #[serde(default)]
    #[x_kube(validation = rule(
        "self || !oldSelf",
        "cannot be undone: following the source again would discard the writes since",
    ))]
    pub cut_over: bool,
}
