//! Checks and resolves `spec.backup` and `spec.bootstrap`.

use std::time::Duration;

use super::{Platform, duration, zone};
use crate::Schedule;
use crate::cache::rules::{
    CLASS_RULE, COLD_CLASSES, CREDENTIALS_RULE, INTERVAL_RULE, KIND_RULE, KMS_RULE, KNOWN_TARGET_RULE, NEEDS_LOG,
    PATH_RULE, POINT_RULE, SOURCE_RULE,
};
use crate::cache::{self, BackupTarget, PersistentCacheSpec, VolumeTarget};
use crate::contract::settings::{Azure, Gcs, Import, Location, Restore, Retention, S3, Sftp, Target};
use crate::invalid::Invalid;
use crate::schedule::NEVER;

fn written(spec: &PersistentCacheSpec) -> impl Iterator<Item = &BackupTarget> {
    spec.backup.iter().flat_map(|backup| &backup.targets)
}

pub(super) fn all(spec: &PersistentCacheSpec, platform: Platform, invalid: &mut Invalid) -> Vec<Target> {
    let mut targets = Vec::new();
    for (index, target) in written(spec).enumerate() {
        let path = format!("spec.backup.targets[{index}]");
        if written(spec).take(index).any(|earlier| earlier.name == target.name) {
            invalid.add(&path, format!("repeats the name {}", target.name));
        }
        targets.push(one(target, &path, platform, invalid));
    }
    if !spec.persistence.aof.enabled && targets.iter().any(|target| target.continuous.is_some()) {
        invalid.add("spec.backup.targets", format!("continuous {NEEDS_LOG}"));
    }
    targets
}

fn one(target: &BackupTarget, path: &str, platform: Platform, invalid: &mut Invalid) -> Target {
    let time_zone = zone(target.time_zone.as_deref(), &format!("{path}.timeZone"), invalid);
    let mut read_schedule = |text: Option<&String>, field: &str| {
        let schedule = text?.parse::<Schedule>();
        let schedule = schedule.inspect_err(|error| invalid.add(format!("{path}.{field}"), error.to_string()));
        Some(schedule.ok()?.in_zone(time_zone.clone()))
    };
    let unscheduled = target.schedule.as_deref() == Some(NEVER);
    let schedule = read_schedule(target.schedule.as_ref().filter(|_| !unscheduled), "schedule");
    let drill = read_schedule(target.drill.as_ref().map(|drill| &drill.schedule), "drill.schedule");
    let continuous = target.continuous.as_ref().map(|continuous| {
        let path = format!("{path}.continuous.interval");
        let interval =
            continuous.interval.as_ref().map_or(Duration::from_secs(1), |span| duration(span, &path, invalid));
        if !(Duration::from_millis(100)..=Duration::from_secs(3600)).contains(&interval) {
            invalid.add(path, INTERVAL_RULE);
        }
        interval
    });
    let location = location(target, platform).unwrap_or_else(|(field, message)| {
        invalid.add(format!("{path}{field}"), message);
        Location::Unsupported
    });
    Target {
        name: target.name.clone(),
        schedule,
        unscheduled,
        location,
        time_zone,
        retention: retention(target.retention.as_ref()),
        continuous,
        encryption_secret: target.encryption.as_ref().map(|encryption| encryption.secret.clone()),
        heartbeat_secret: target.heartbeat.as_ref().map(|heartbeat| heartbeat.url_secret.clone()),
        drill,
    }
}

fn retention(written: Option<&cache::Retention>) -> Retention {
    let Some(counts) = written.filter(|counts| **counts != cache::Retention::default()) else {
        return Retention::default();
    };
    let [hourly, daily, weekly, monthly] =
        [counts.hourly, counts.daily, counts.weekly, counts.monthly].map(|count| count.map_or(0, i32::unsigned_abs));
    Retention { hourly, daily, weekly, monthly }
}

/// A field, relative to the target, and what is wrong with it.
type Fault = (&'static str, &'static str);

fn location(target: &BackupTarget, platform: Platform) -> Result<Location, Fault> {
    let prefix = |prefix: &Option<String>| prefix.as_deref().unwrap_or_default().trim_end_matches('/').to_owned();
    let endpoint = |url: &Option<String>| url.as_deref().map(|url| url.trim_end_matches('/').to_owned());
    let one_of =
        |secret: bool, identity: bool, field| (secret != identity).then_some(()).ok_or((field, CREDENTIALS_RULE));
    match (&target.s3, &target.gcs, &target.azure, &target.sftp, &target.volume) {
        (Some(s3), None, None, None, None) => {
            one_of(!s3.credentials_secret.is_empty(), s3.workload_identity, ".s3.credentialsSecret")?;
            if s3.storage_class.as_deref().is_some_and(|class| COLD_CLASSES.contains(&class)) {
                return Err((".s3.storageClass", CLASS_RULE));
            }
            if s3.kms_key_id.is_some() && s3.server_side_encryption.as_deref() == Some("AES256") {
                return Err((".s3.kmsKeyId", KMS_RULE));
            }
            let implied = s3.kms_key_id.as_ref().map(|_| "aws:kms".to_owned());
            Ok(Location::S3(S3 {
                bucket: s3.bucket.clone(),
                prefix: prefix(&s3.prefix),
                endpoint: endpoint(&s3.endpoint),
                region: s3.region.clone().unwrap_or_else(|| "us-east-1".to_owned()),
                credentials_secret: s3.credentials_secret.clone(),
                workload_identity: s3.workload_identity,
                path_style: s3.path_style,
                ca_secret: s3.ca_secret.clone(),
                storage_class: s3.storage_class.clone(),
                server_side_encryption: s3.server_side_encryption.clone().or(implied),
                kms_key_id: s3.kms_key_id.clone(),
            }))
        }
        (None, Some(gcs), None, None, None) => {
            one_of(gcs.credentials_secret.is_some(), gcs.workload_identity, ".gcs.credentialsSecret")?;
            Ok(Location::Gcs(Gcs {
                bucket: gcs.bucket.clone(),
                prefix: prefix(&gcs.prefix),
                endpoint: endpoint(&gcs.endpoint),
                credentials_secret: gcs.credentials_secret.clone(),
                ca_secret: gcs.ca_secret.clone(),
                storage_class: gcs.storage_class.clone(),
                kms_key_name: gcs.kms_key_name.clone(),
            }))
        }
        (None, None, Some(azure), None, None) => {
            one_of(azure.credentials_secret.is_some(), azure.workload_identity, ".azure.credentialsSecret")?;
            Ok(Location::Azure(Azure {
                account: azure.account.clone(),
                container: azure.container.clone(),
                prefix: prefix(&azure.prefix),
                endpoint: endpoint(&azure.endpoint),
                credentials_secret: azure.credentials_secret.clone(),
                ca_secret: azure.ca_secret.clone(),
                access_tier: azure.access_tier.clone(),
                encryption_scope: azure.encryption_scope.clone(),
            }))
        }
        (None, None, None, Some(sftp), None) => Ok(Location::Sftp(Sftp {
            host: sftp.host.clone(),
            port: port(sftp.port, 22),
            user: sftp.user.clone(),
            path: sftp.path.clone(),
            key_secret: sftp.key_secret.clone(),
            host_key: sftp.host_key.trim().to_owned(),
        })),
        (None, None, None, None, Some(written)) => volume(written, platform),
        _ => Err(("", KIND_RULE)),
    }
}

fn volume(volume: &VolumeTarget, platform: Platform) -> Result<Location, Fault> {
    match (&volume.claim_name, &volume.path, platform) {
        (_, Some(_), Platform::Cluster) => Err((".volume.path", PATH_RULE)),
        (Some(claim_name), None, _) => Ok(Location::Claim { claim_name: claim_name.clone() }),
        (None, Some(path), _) => Ok(Location::Directory { path: path.into() }),
        (None, None, Platform::Cluster) => Err((".volume.claimName", "is required")),
        _ => Err((".volume", "needs exactly one of claimName and path")),
    }
}

/// The schema has checked the range.
fn port(written: Option<i32>, default: u16) -> u16 {
    written.and_then(|port| port.try_into().ok()).unwrap_or(default)
}

pub(super) fn bootstrap(spec: &PersistentCacheSpec, invalid: &mut Invalid) -> (Option<Restore>, Option<Import>) {
    let cache::Bootstrap { restore, import } = spec.bootstrap.clone().unwrap_or_default();
    if let Some(restore) = &restore {
        if !written(spec).any(|target| target.name == restore.target) {
            invalid.add("spec.bootstrap.restore.target", KNOWN_TARGET_RULE);
        }
        let points = [restore.backup.is_some(), restore.time.is_some(), restore.before_last_flush];
        if points.into_iter().filter(|given| *given).count() > 1 {
            invalid.add("spec.bootstrap.restore", POINT_RULE);
        }
        if import.is_some() {
            invalid.add("spec.bootstrap", SOURCE_RULE);
        }
    }
    let import = import.map(|import| Import {
        host: import.host,
        port: port(import.port, 6379),
        username: import.username,
        password_secret: import.password_secret,
        tls: import.tls || import.ca_secret.is_some(),
        ca_secret: import.ca_secret,
        cut_over: import.cut_over,
    });
    (restore, import)
}
