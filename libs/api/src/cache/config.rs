//! `spec.config`: further options of the server.

use std::borrow::Cow;
use std::collections::BTreeMap;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

/// The options that `config` refuses, by what decides them.
pub const OWNED_OPTIONS: [(&str, &[&str]); 7] = [
    (
        "spec.persistence",
        &[
            "appendonly",
            "appendfsync",
            "save",
            "auto-aof-rewrite-percentage",
            "auto-aof-rewrite-min-size",
            "aof-rewrite-max-bandwidth",
        ],
    ),
    ("spec.maxmemory", &["maxmemory"]),
    ("spec.auth", &["requirepass", "user", "aclfile", "masterauth", "masteruser", "primaryauth", "primaryuser"]),
    (
        "spec.tls",
        &[
            "tls-port",
            "tls-cert-file",
            "tls-key-file",
            "tls-key-file-pass",
            "tls-ca-cert-file",
            "tls-ca-cert-dir",
            "tls-replication",
            "replica-tls-server-name",
        ],
    ),
    (
        "spec.instances and spec.bootstrap.import",
        &[
            "replicaof",
            "slaveof",
            "replica-read-only",
            "slave-read-only",
            "replication-managed",
            "replication-member",
            "replication-group",
            "cluster-enabled",
        ],
    ),
    ("spec.logFormat", &["log-format", "logfile"]),
    (
        "the layout of the pod",
        &[
            "port",
            "primary-port",
            "bind",
            "protected-mode",
            "unixsocket",
            "unixsocketperm",
            "dir",
            "dbfilename",
            "appenddirname",
            "appendfilename",
            "pidfile",
            "daemonize",
            "fatal-error-file",
            "include",
            "loadmodule",
            "rename-command",
            "aof-disable-auto-gc",
            "enable-protected-configs",
        ],
    ),
];

/// Values as they were written: kubectl sends an unquoted `yes` as true, and `10` as a number.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Config(pub BTreeMap<String, Value>);

impl Config {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Why `option` cannot be given, if it cannot.
    pub(crate) fn refusal(option: &str) -> Option<String> {
        let (owner, _) = OWNED_OPTIONS.iter().find(|(_, options)| options.contains(&option))?;
        Some(format!("is set by the operator, from {owner}"))
    }
}

impl JsonSchema for Config {
    fn schema_name() -> Cow<'static, str> {
        "Config".into()
    }

    /// CEL cannot see into a map of untyped values, so each owned option is a field whose rule never holds.
    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let owned = OWNED_OPTIONS.iter().flat_map(|(_, options)| *options).filter_map(|option| {
            let message = Self::refusal(option)?;
            let schema = json!({
                "description": format!("Refused: it {message}."),
                "x-kubernetes-int-or-string": true,
                "x-kubernetes-validations": [{"rule": "false", "message": message}],
            });
            Some(((*option).to_owned(), schema))
        });
        let properties: Map<_, _> = owned.collect();
        json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true, "properties": properties})
    }
}
