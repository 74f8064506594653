//! Turns a `PersistentCache` into a [`ValidCache`], or says which fields are wrong.

use serde_json::json;

use crate::cache::{Amounts, BackupTarget, PersistentCache, PersistentCacheSpec, Resources, Storage, VolumeTarget};
use crate::contract::settings::{Identity, Location, Persistence, Rewrite, S3, Settings, Target};
use crate::invalid::Invalid;
use crate::quantity::Size;
use crate::schema;

/// A StatefulSet adds 11 characters to its name to make a label, which holds 63.
pub(crate) const MAX_NAME_LENGTH: usize = 52;
pub(crate) const NAME_PATTERN: &str = "^[a-z]([-a-z0-9]*[a-z0-9])?$";
pub(crate) const NAME_RULE: &str = "must be at most 52 lower-case letters, digits and hyphens, starting with a letter \
     and not ending with a hyphen, because Services and pods are named after it";
pub(crate) const PATH_RULE: &str = "is for perdure run only; in a cluster, give claimName";

/// Where the cache is to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Platform {
    Cluster,
    /// One machine, where a volume target may be a directory.
    Local,
}

/// A cache that has passed every check.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ValidCache {
    /// All that the sidecar is told.
    pub settings: Settings,
    pub resources: Resources,
    pub storage: Storage,
    /// The user's own Secret, which holds [`crate::password::KEY`].
    pub password_secret: Option<String>,
}

pub fn validate(cache: &PersistentCache, platform: Platform) -> Result<ValidCache, Invalid> {
    let spec = &cache.spec;
    schema::check_spec(&mut json!(spec))?;

    let mut invalid = Invalid::default();
    let resources = spec.resources.clone().unwrap_or_default();
    if bytes(&spec.storage.size, "spec.storage.size", &mut invalid) < 1 << 20 {
        invalid.add("spec.storage.size", "must be at least 1Mi");
    }
    let memory_limit = check_resources(&resources, &mut invalid);
    let settings = Settings {
        cache: identity(cache, &mut invalid),
        generation: cache.metadata.generation.unwrap_or(1),
        persistence: persistence(spec, &mut invalid),
        maxmemory_bytes: maxmemory(spec, memory_limit, &mut invalid),
        targets: targets(spec, platform, &mut invalid),
        restore: spec.bootstrap.as_ref().and_then(|bootstrap| bootstrap.restore.clone()),
    };
    if settings.restore.as_ref().is_some_and(|restore| !written_targets(spec).any(|t| t.name == restore.target)) {
        invalid.add("spec.bootstrap.restore.target", "must name one of backup.targets");
    }
    let password_secret = spec.auth.as_ref().and_then(|auth| auth.password_secret.clone());
    invalid.or(ValidCache { settings, resources, storage: spec.storage.clone(), password_secret })
}

fn identity(cache: &PersistentCache, invalid: &mut Invalid) -> Identity {
    let name = cache.metadata.name.clone().unwrap_or_default();
    if name.len() > MAX_NAME_LENGTH || !schema::matches(NAME_PATTERN, &name) {
        invalid.add("metadata.name", NAME_RULE);
    }
    let namespace = cache.metadata.namespace.clone().unwrap_or_else(|| "default".to_owned());
    if !schema::matches("^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$", &namespace) {
        invalid.add("metadata.namespace", "must be at most 63 lower-case letters, digits and hyphens");
    }
    Identity { namespace, name, uid: cache.metadata.uid.clone() }
}

/// The schema has checked the form, which leaves only the magnitude.
fn bytes(size: &Size, path: &str, invalid: &mut Invalid) -> u64 {
    size.bytes().unwrap_or_else(|| {
        invalid.add(path, "is too large");
        u64::MAX
    })
}

/// Returns the memory limit.
fn check_resources(resources: &Resources, invalid: &mut Invalid) -> Option<u64> {
    let mut read = |amounts: &Option<Amounts>, path: &str| {
        let Amounts { cpu, memory } = amounts.clone().unwrap_or_default();
        if cpu.as_ref().is_some_and(|cpu| cpu.millicores().is_none()) {
            invalid.add(format!("{path}.cpu"), "is too large");
        }
        (cpu.and_then(|cpu| cpu.millicores()), memory.map(|size| bytes(&size, &format!("{path}.memory"), invalid)))
    };
    let (cpu_request, memory_request) = read(&resources.requests, "spec.resources.requests");
    let (cpu_limit, memory_limit) = read(&resources.limits, "spec.resources.limits");
    for (name, request, limit) in [("cpu", cpu_request, cpu_limit), ("memory", memory_request, memory_limit)] {
        if limit.is_some() && request > limit {
            invalid.add(format!("spec.resources.requests.{name}"), "must not exceed the limit");
        }
    }
    if memory_limit.is_some_and(|limit| limit < 16 << 20) {
        invalid.add("spec.resources.limits.memory", "must be at least 16Mi");
    }
    memory_limit
}

/// By default a quarter of the limit is left for client buffers, snapshots and the allocator's slack.
fn maxmemory(spec: &PersistentCacheSpec, limit: Option<u64>, invalid: &mut Invalid) -> u64 {
    let Some(size) = &spec.maxmemory else { return limit.map_or(0, |limit| limit / 4 * 3) };
    let maxmemory = bytes(size, "spec.maxmemory", invalid);
    if limit.is_some_and(|limit| maxmemory >= limit) {
        invalid.add("spec.maxmemory", "must be less than resources.limits.memory");
    }
    maxmemory
}

fn persistence(spec: &PersistentCacheSpec, invalid: &mut Invalid) -> Persistence {
    let aof = &spec.persistence.aof;
    let cap = aof.rewrite.max_bandwidth.as_ref();
    Persistence {
        save_points: spec.persistence.rdb.save_points.clone(),
        appendonly: aof.enabled,
        appendfsync: aof.appendfsync,
        rewrite: Rewrite {
            percentage: aof.rewrite.percentage.unsigned_abs(),
            min_size_bytes: bytes(&aof.rewrite.min_size, "spec.persistence.aof.rewrite.minSize", invalid),
            max_bytes_per_second: cap.map_or(0, |cap| bytes(cap, "spec.persistence.aof.rewrite.maxBandwidth", invalid)),
        },
    }
}

fn written_targets(spec: &PersistentCacheSpec) -> impl Iterator<Item = &BackupTarget> {
    spec.backup.iter().flat_map(|backup| &backup.targets)
}

fn targets(spec: &PersistentCacheSpec, platform: Platform, invalid: &mut Invalid) -> Vec<Target> {
    let mut targets = Vec::new();
    for (index, target) in written_targets(spec).enumerate() {
        let path = format!("spec.backup.targets[{index}]");
        if written_targets(spec).take(index).any(|earlier| earlier.name == target.name) {
            invalid.add(&path, format!("repeats the name {}", target.name));
        }
        let schedule = target.schedule.as_deref().map(str::parse).transpose().unwrap_or_else(|error| {
            invalid.add(format!("{path}.schedule"), format!("{error}"));
            None
        });
        match location(target, platform) {
            Ok(location) => targets.push(Target { name: target.name.clone(), schedule, location }),
            Err((field, message)) => invalid.add(format!("{path}{field}"), message),
        }
    }
    targets
}

/// The error is a field, relative to the target, and what is wrong with it.
fn location(target: &BackupTarget, platform: Platform) -> Result<Location, (&'static str, &'static str)> {
    match (&target.s3, &target.volume) {
        (Some(s3), None) => Ok(Location::S3(S3 {
            bucket: s3.bucket.clone(),
            prefix: s3.prefix.as_deref().unwrap_or_default().trim_end_matches('/').to_owned(),
            endpoint: s3.endpoint.as_deref().map(|url| url.trim_end_matches('/').to_owned()),
            region: s3.region.clone().unwrap_or_else(|| "us-east-1".to_owned()),
            credentials_secret: s3.credentials_secret.clone(),
        })),
        (None, Some(VolumeTarget { claim_name, path })) => match (claim_name, path, platform) {
            (_, Some(_), Platform::Cluster) => Err((".volume.path", PATH_RULE)),
            (Some(claim_name), None, _) => Ok(Location::Claim { claim_name: claim_name.clone() }),
            (None, Some(path), _) => Ok(Location::Directory { path: path.into() }),
            (None, None, Platform::Cluster) => Err((".volume.claimName", "is required")),
            _ => Err((".volume", "needs exactly one of claimName and path")),
        },
        _ => Err(("", "needs exactly one of s3 and volume")),
    }
}
