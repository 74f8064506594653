//! What a manifest resolves to, and what is refused, with no API server.

use perdure_api::contract::control::{Outcome, RestoreState, ServerState, Status, TargetRun};
use perdure_api::contract::settings::{Acknowledge, Fsync, Location, Settings};
use perdure_api::{Manifest, ManifestError, PersistentCache, Platform, validate};
use serde_json::json;

fn manifest(spec: &str) -> String {
    format!("apiVersion: perdure.dev/v1\nkind: PersistentCache\nmetadata: {{name: carts}}\nspec: {spec}\n")
}

fn settings(spec: &str) -> Settings {
    Manifest::parse(&manifest(spec)).expect("a valid manifest").cache.settings
}

fn refusal(text: &str) -> String {
    Manifest::parse(text).err().unwrap_or_else(|| panic!("accepted:\n{text}")).to_string()
}

const FULL: &str = "
  resources: {limits: {memory: 2Gi}}
  persistence:
    rdb: {savePoints: [{seconds: 60, changes: 5}]}
    aof: {appendfsync: always, rewrite: {percentage: 50, minSize: 1Mi, maxBandwidth: 1000}}
  backup:
    targets:
      - {name: far, schedule: '@daily', s3: {bucket: bucket, prefix: a/b/, credentialsSecret: s3}}
      - {name: near, volume: {claimName: backups}}
  bootstrap: {restore: {target: far, ifExists: true}}";

#[test]
fn an_empty_spec_is_durable() {
    let Settings { persistence, maxmemory_bytes, .. } = settings("{}");
    assert!(persistence.appendonly);
    assert_eq!((persistence.appendfsync, persistence.save_points.len(), maxmemory_bytes), (Fsync::Always, 3, 0));
}

#[test]
fn only_the_users_word_lets_a_failover_lose_writes() {
    for (spec, expected) in [
        ("{instances: 2}", Acknowledge::Quorum),
        ("{instances: 3}", Acknowledge::Quorum),
        ("{instances: 3, replication: {}}", Acknowledge::Quorum),
        ("{instances: 3, replication: {acknowledge: primary}}", Acknowledge::Primary),
        ("{instances: 3, persistence: {aof: {enabled: false}}}", Acknowledge::Primary),
    ] {
        assert_eq!(settings(spec).replication.acknowledge, expected, "{spec}");
    }
}

/// Running sidecars read this document, so under one version of the contract it may only gain fields.
#[test]
fn the_settings_document_keeps_its_shape() {
    let document = json!({
        "cache": {"namespace": "default", "name": "carts"},
        "generation": 1,
        "persistence": {
            "savePoints": [{"seconds": 60, "changes": 5}], "appendonly": true, "appendfsync": "always",
            "rewrite": {"percentage": 50, "minSizeBytes": 1 << 20, "maxBytesPerSecond": 1000},
        },
        "maxmemoryBytes": 3u64 << 29,
        "targets": [
            {"name": "far", "schedule": "@daily", "location":
                {"kind": "s3", "bucket": "bucket", "prefix": "a/b", "region": "us-east-1", "credentialsSecret": "s3"}},
            {"name": "near", "location": {"kind": "claim", "claimName": "backups"}},
        ],
        "restore": {"target": "far", "ifExists": true},
    });
    assert_eq!(json!(settings(FULL)), document);
    assert_eq!(serde_json::from_value::<Settings>(document).unwrap(), settings(FULL));
}

#[test]
fn documents_from_a_newer_version_are_readable() {
    let mut document = json!(settings(FULL));
    document["shards"] = json!({"count": 3});
    document["targets"][1]["location"] = json!({"kind": "tape", "drive": 2});
    let read: Settings = serde_json::from_value(document).unwrap();
    assert_eq!(read.targets[0], settings(FULL).targets[0]);
    assert_eq!(read.targets[1].location, Location::Unsupported);

    let status = json!({"server": "fenced", "shard": "second", "restore": {"state": "replaying", "segment": 4}});
    let status: Status = serde_json::from_value(status).unwrap();
    assert_eq!((status.server, status.restore), (ServerState::Unknown, Some(RestoreState::Unknown)));
    let run: TargetRun = serde_json::from_value(json!({"name": "far", "outcome": {"state": "queued"}})).unwrap();
    assert_eq!(run.outcome, Outcome::Running);
}

#[test]
fn no_and_empty_values_mean_what_they_mean_to_kubectl() {
    for word in ["no", "'no'", "false"] {
        assert_eq!(
            settings(&format!("{{persistence: {{aof: {{appendfsync: {word}}}}}}}")).persistence.appendfsync,
            Fsync::No
        );
    }
    assert!(!settings("{persistence: {aof: {enabled: no}}}").persistence.appendonly);
    assert_eq!(settings("{persistence: {rdb: {savePoints: null}}, backup: null}"), settings("{}"));
    assert_eq!(settings("{persistence: {rdb: {savePoints: []}}}").persistence.save_points, []);
}

#[test]
fn each_bad_spec_is_refused_by_its_field() {
    for case in include_str!("refused.txt").lines().filter(|line| !line.starts_with('#')) {
        let (field, spec) = case.split_once(' ').unwrap();
        let message = refusal(&manifest(spec));
        assert!(message.contains(&format!("{field}: ")), "{spec}: {message}");
    }
}

#[test]
fn faults_outside_the_spec_are_refused() {
    let good = manifest("{}");
    for (from, to, expected) in [
        ("carts", "c".repeat(53).as_str(), "metadata.name: "),
        ("carts", "1st", "metadata.name: "),
        ("carts", "carts, namespace: ../up", "metadata.namespace: "),
        ("carts", "carts, lables: {}", "metadata.lables: unknown field"),
        ("/v1", "/v2", "apiVersion: "),
        ("spec: {}", "spek: {}", "spek: unknown field"),
        ("spec: {}", "spec: {", "document 1 is not valid YAML"),
        ("spec: {}", "spec: {instances: 1, instances: 1}", "duplicate"),
        ("PersistentCache", "ConfigMap", "found 0"),
    ] {
        let message = refusal(&good.replace(from, to));
        assert!(message.contains(expected), "{to}: {message}");
    }
    assert!(refusal(&format!("{good}---\n{good}")).contains("found 2"));
}

#[test]
fn a_directory_target_needs_a_machine() {
    let text = manifest("{backup: {targets: [{name: near, volume: {path: /backups}}]}}");
    let location = Manifest::parse(&text).unwrap().cache.settings.targets.remove(0).location;
    assert_eq!(location, Location::Directory { path: "/backups".into() });
    let cache: PersistentCache = serde_yaml::from_str(&text).unwrap();
    assert_eq!(validate(&cache, Platform::Cluster).unwrap_err().fields()[0].path, "spec.backup.targets[0].volume.path");
}

#[test]
fn passwords_come_from_further_documents_and_are_never_quoted() {
    let cache = manifest("{auth: {passwordSecret: mine}}");
    let with = |body: &str| format!("{cache}---\nkind: Secret\nmetadata: {{name: mine}}\n{body}\n---\n");
    for body in ["stringData: {password: hunter2}", "data: {password: aHVudGVyMg==}"] {
        assert_eq!(Manifest::parse(&with(body)).unwrap().password().unwrap(), Some("hunter2"));
    }
    for body in ["stringData: {password: 271828}", "data: {password: '271828!'}"] {
        let message = refusal(&with(body));
        assert!(message.contains("Secret mine") && !message.contains("271828"), "{message}");
    }
    let newline = Manifest::parse(&with("stringData: {password: \"hunter2\\n\"}")).unwrap();
    assert!(matches!(newline.password(), Err(ManifestError::Password(..))));
    assert!(matches!(Manifest::parse(&cache).unwrap().password(), Err(ManifestError::NoPasswordSecret(_))));
}

#[test]
fn every_kind_of_target_survives_the_settings_document() {
    let settings = settings(
        "
  instances: 3
  replication: {acknowledge: quorum}
  config: {maxmemory-policy: allkeys-lru, maxclients: 100, rdbcompression: false}
  auth: {users: [{name: app, rules: '~app:* +@read', passwordSecret: app}]}
  tls: {secret: cert}
  persistence: {aof: {rewrite: {minInterval: 5m, window: {start: '23:00', end: '02:00', timeZone: Asia/Tokyo}}}}
  backup:
    targets:
      - {name: a, schedule: '0 3 * * *', timeZone: Asia/Tokyo, continuous: {}, retention: {weekly: 4},
         encryption: {secret: key}, heartbeat: {urlSecret: beat}, drill: {schedule: '@weekly'},
         s3: {bucket: bucket, workloadIdentity: true, caSecret: ca}}
      - {name: b, gcs: {bucket: bucket, credentialsSecret: gcs}}
      - {name: c, azure: {account: account, container: backups, credentialsSecret: azure}}
      - {name: d, sftp: {host: nas, user: me, path: /b, keySecret: ssh, hostKey: ssh-ed25519 AAAA}}
  bootstrap: {restore: {target: a, time: '2026-12-21T10:30:00.250+01:00', cache: old}}",
    );
    let read: Settings = serde_json::from_value(json!(settings)).unwrap();
    assert_eq!(read, settings);
    let at = |time: &str| format!("2026-12-21T{time}Z").parse().unwrap();
    assert_eq!(read.targets[0].schedule.as_ref().unwrap().next_after(at("00:00:00")), Some(at("18:00:00")));
    assert_eq!(read.restore.as_ref().unwrap().time, Some(at("09:30:00.25")));
    assert_eq!((read.targets[0].retention.daily, read.targets[1].retention.daily), (0, 30));
    assert_eq!(Vec::from_iter(read.secrets()), ["app", "azure", "beat", "ca", "cert", "gcs", "key", "ssh"]);
    assert_eq!(Vec::from_iter(read.config.values()), ["100", "allkeys-lru", "no"]);
    let window = read.persistence.rewrite.window.unwrap();
    let open = ["13:59:59", "14:00:00", "16:59:59", "17:00:00"].map(|time| window.contains(at(time)));
    assert_eq!(open, [false, true, true, false]);
}

#[test]
fn a_sidecar_that_cannot_encrypt_is_not_told_where_an_encrypted_target_is() {
    let settings = settings("{backup: {targets: [{name: a, volume: {claimName: b}, encryption: {secret: key}}]}}");
    let location = json!(settings)["targets"][0]["location"].take();
    assert_eq!(serde_json::from_value::<Location>(location).unwrap(), Location::Unsupported);
}

/// A cluster accepts these, and the operator reports them in the Ready condition.
#[test]
fn what_the_schema_cannot_see_is_refused_too() {
    for (field, spec) in [
        ("spec.config.timeout", r#"{config: {timeout: "0\nport 1"}}"#),
        ("spec.config.timeout", "{config: {timeout: [1]}}"),
        ("spec.config.Port", "{config: {Port: 1}}"),
        ("spec.pod.labels.team", "{pod: {labels: {team: two words}}}"),
        ("spec.backup.targets[0].timeZone", "{backup: {targets: [{name: a, volume: {path: b}, timeZone: Mars/Base}]}}"),
    ] {
        let message = refusal(&manifest(spec));
        assert!(message.starts_with(&format!("{field}: ")), "{spec}: {message}");
    }
}

#[test]
fn a_misspelt_field_is_refused_with_the_nearest_name() {
    let message = refusal(&manifest("{persistence: {aof: {appendFsinc: always}}}"));
    assert!(message.starts_with("spec.persistence.aof.appendFsinc: unknown field (did you mean appendfsync?)"));
    assert!(!refusal(&manifest("{colour: blue}")).contains("did you mean"));
}

#[test]
fn manifests_are_read_however_they_were_saved() {
    let plain = manifest(FULL);
    let windows = format!("\u{feff}---\n# saved on Windows\n{plain}...\n---\n").replace('\n', "\r\n");
    let list = json!({"kind": "List", "items": [serde_yaml::from_str::<serde_json::Value>(&plain).unwrap()]});
    for text in [windows, list.to_string()] {
        assert_eq!(Manifest::parse(&text).unwrap().cache.settings, settings(FULL));
    }
    let merged = settings("{backup: {targets: [&a {name: a, volume: {path: p}}, {<<: *a, name: b}]}}");
    assert_eq!(merged, settings("{backup: {targets: [{name: a, volume: {path: p}}, {name: b, volume: {path: p}}]}}"));
}
