//! Turns a `PersistentCache` into a [`ValidCache`], or says which fields are wrong.

mod labels;
mod options;
mod pod;
mod targets;

use std::time::Duration;

use serde_json::json;

use crate::cache::rules::{
    CIDR_RULE, MAX_NAME_LENGTH, MAXMEMORY_RULE, MIN_SERVER_MEMORY_MI, MIN_SIDECAR_MEMORY_MI, MIN_VOLUME_RULE,
    NAME_PATTERN, NAME_RULE, NEEDS_LOG, NO_AUTH_RULE, QUORUM_RULE, RANGES_RULE, REQUEST_RULE, WINDOW_RULE,
};
use crate::cache::{
    self, Acknowledge, Amounts, NetworkPolicy, PersistentCache, PersistentCacheSpec, PodSettings, Resources, Service,
    ServiceType, Storage,
};
use crate::contract::pod::auth_secret;
use crate::contract::settings::{Identity, Persistence, Replication, Rewrite, Settings, Window, default_maxmemory};
use crate::invalid::Invalid;
use crate::quantity::{Size, Span};
use crate::{Zone, schema};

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
    /// As written, without the defaults.
    pub sidecar_resources: Resources,
    /// The server's, if the spec has one.
    pub memory_limit: Option<u64>,
    pub storage: Storage,
    /// `storage.size`, or its default.
    pub volume_size: Size,
    /// The user's own Secret, which holds [`crate::password::KEY`].
    pub password_secret: Option<String>,
    /// `None` means the operator's.
    pub image: Option<String>,
    pub service: Service,
    pub network_policy: Option<NetworkPolicy>,
    pub pod: PodSettings,
}

pub fn validate(cache: &PersistentCache, platform: Platform) -> Result<ValidCache, Invalid> {
    let spec = &cache.spec;
    schema::check_spec(&mut json!(spec))?;

    let mut invalid = Invalid::default();
    let resources = spec.resources.clone().unwrap_or_default();
    if spec.storage.size.as_ref().is_some_and(|size| bytes(size, "spec.storage.size", &mut invalid) < 1 << 20) {
        invalid.add("spec.storage.size", MIN_VOLUME_RULE);
    }
    let memory_limit = check_resources(&resources, "spec.resources", MIN_SERVER_MEMORY_MI, &mut invalid);
    let sidecar_resources = spec.sidecar.clone().and_then(|sidecar| sidecar.resources).unwrap_or_default();
    check_resources(&sidecar_resources, "spec.sidecar.resources", MIN_SIDECAR_MEMORY_MI, &mut invalid);
    let (restore, import) = targets::bootstrap(spec, &mut invalid);
    let identity = identity(cache, &mut invalid);
    let cache::Auth { enabled, password_secret, password_overlap, .. } = spec.auth.clone().unwrap_or_default();
    let passwordless = enabled == Some(false);
    if passwordless && (password_secret.is_some() || password_overlap.is_some()) {
        invalid.add("spec.auth.enabled", NO_AUTH_RULE);
    }
    let generated = (platform == Platform::Cluster && !passwordless).then(|| auth_secret(&identity.name));
    let settings = Settings {
        cache: identity,
        generation: cache.metadata.generation.unwrap_or(1),
        persistence: persistence(spec, &mut invalid),
        maxmemory_bytes: maxmemory(spec, memory_limit, &mut invalid),
        maxmemory_follows_limit: spec.maxmemory.is_none() && platform == Platform::Cluster,
        targets: targets::all(spec, platform, &mut invalid),
        restore,
        import,
        has_held_data: cache.status.as_ref().is_some_and(|status| status.has_held_data),
        accept_loss: spec.accept_loss.clone(),
        replication: replication(spec, &mut invalid),
        log_format: spec.log_format.unwrap_or_default(),
        config: options::config(&spec.config, &mut invalid),
        passwordless,
        password_secret: password_secret.clone().or(generated),
        password_overlap: (password_overlap.map(|span| duration(&span, "spec.auth.passwordOverlap", &mut invalid)))
            .unwrap_or_default(),
        users: options::users(spec, &mut invalid),
        tls: spec.tls.clone(),
    };
    let (service, pod) = (spec.service.clone().unwrap_or_default(), spec.pod.clone().unwrap_or_default());
    labels::check(&service, &pod, &spec.storage, &mut invalid);
    pod::check(&pod, &mut invalid);
    check_source_ranges(&service, &mut invalid);
    invalid.or(ValidCache {
        settings,
        resources,
        sidecar_resources,
        memory_limit,
        storage: spec.storage.clone(),
        volume_size: spec.storage.size.clone().unwrap_or_else(|| default_volume_size(memory_limit)),
        password_secret,
        image: spec.image.clone(),
        service,
        network_policy: spec.network_policy.clone(),
        pod,
    })
}

fn check_source_ranges(service: &Service, invalid: &mut Invalid) {
    let (path, ranges) = ("spec.service.loadBalancerSourceRanges", &service.load_balancer_source_ranges);
    if !ranges.is_empty() && service.type_ != ServiceType::LoadBalancer {
        invalid.add(path, RANGES_RULE);
    }
    if ranges.iter().any(|range| !range.parse::<ipnet::IpNet>().is_ok_and(|network| network == network.trunc())) {
        invalid.add(path, CIDR_RULE);
    }
}

fn replication(spec: &PersistentCacheSpec, invalid: &mut Invalid) -> Replication {
    let is_quorum = spec.replication.as_ref().is_some_and(|it| it.acknowledge == Some(Acknowledge::Quorum));
    if is_quorum && spec.instances < 3 {
        invalid.add("spec.replication.acknowledge", QUORUM_RULE);
    }
    if is_quorum && !spec.persistence.aof.enabled {
        invalid.add("spec.replication.acknowledge", NEEDS_LOG);
    }
    Replication { instances: spec.instances.unsigned_abs(), acknowledge: spec.acknowledge(), retained: 0 }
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

fn duration(span: &Span, path: &str, invalid: &mut Invalid) -> Duration {
    span.duration().unwrap_or_else(|| {
        invalid.add(path, "must be a length of time, as in 100ms, 5m or 1h30m");
        Duration::ZERO
    })
}

fn zone(name: Option<&str>, path: &str, invalid: &mut Invalid) -> Zone {
    let zone = name.map_or_else(|| Ok(Zone::default()), |name| Zone::try_from(name.to_owned()));
    zone.inspect_err(|error| invalid.add(path, error.to_string())).unwrap_or_default()
}

/// Returns the memory limit.
fn check_resources(resources: &Resources, path: &str, min_memory_mi: u64, invalid: &mut Invalid) -> Option<u64> {
    let mut read = |amounts: &Option<Amounts>, path: &str| {
        let Amounts { cpu, memory } = amounts.clone().unwrap_or_default();
        if cpu.as_ref().is_some_and(|cpu| cpu.millicores().is_none()) {
            invalid.add(format!("{path}.cpu"), "is too large");
        }
        (cpu.and_then(|cpu| cpu.millicores()), memory.map(|size| bytes(&size, &format!("{path}.memory"), invalid)))
    };
    let (cpu_request, memory_request) = read(&resources.requests, &format!("{path}.requests"));
    let (cpu_limit, memory_limit) = read(&resources.limits, &format!("{path}.limits"));
    for (name, request, limit) in [("cpu", cpu_request, cpu_limit), ("memory", memory_request, memory_limit)] {
        if limit.is_some() && request > limit {
            invalid.add(format!("{path}.requests.{name}"), REQUEST_RULE);
        }
    }
    if memory_limit.is_some_and(|limit| limit < min_memory_mi << 20) {
        invalid.add(format!("{path}.limits.memory"), format!("must be at least {min_memory_mi}Mi"));
    }
    memory_limit
}

/// Four times the default maxmemory, in whole gibibytes.
fn default_volume_size(memory_limit: Option<u64>) -> Size {
    let gibibytes = default_maxmemory(memory_limit.unwrap_or(0)).div_ceil(1 << 28).max(1);
    Size::from(format!("{gibibytes}Gi").as_str())
}

fn maxmemory(spec: &PersistentCacheSpec, limit: Option<u64>, invalid: &mut Invalid) -> u64 {
    let Some(size) = &spec.maxmemory else { return limit.map_or(0, default_maxmemory) };
    let maxmemory = bytes(size, "spec.maxmemory", invalid);
    if limit.is_some_and(|limit| maxmemory >= limit) {
        invalid.add("spec.maxmemory", MAXMEMORY_RULE);
    }
    maxmemory
}

fn persistence(spec: &PersistentCacheSpec, invalid: &mut Invalid) -> Persistence {
    let aof = &spec.persistence.aof;
    let cap = aof.rewrite.max_bandwidth.as_ref();
    let mut span = |span: &Option<Span>, field: &str| {
        span.as_ref().map(|span| duration(span, &format!("spec.persistence.aof.rewrite.{field}"), invalid))
    };
    let min_interval = span(&aof.rewrite.min_interval, "minInterval").unwrap_or_default();
    let max_fsync_latency = span(&aof.rewrite.max_fsync_latency, "maxFsyncLatency");
    Persistence {
        save_points: spec.persistence.rdb.save_points.clone(),
        appendonly: aof.enabled,
        appendfsync: aof.appendfsync,
        rewrite: Rewrite {
            percentage: aof.rewrite.percentage.unsigned_abs(),
            min_size_bytes: bytes(&aof.rewrite.min_size, "spec.persistence.aof.rewrite.minSize", invalid),
            max_bytes_per_second: cap.map_or(0, |cap| bytes(cap, "spec.persistence.aof.rewrite.maxBandwidth", invalid)),
            min_interval,
            max_fsync_latency,
            window: aof.rewrite.window.as_ref().map(|written| window(written, invalid)),
        },
    }
}

fn window(written: &cache::Window, invalid: &mut Invalid) -> Window {
    if written.start == written.end {
        invalid.add("spec.persistence.aof.rewrite.window.end", WINDOW_RULE);
    }
    // The schema admits only times that parse.
    let [start, end] = [&written.start, &written.end].map(|time| time.parse().unwrap_or_default());
    let time_zone = zone(written.time_zone.as_deref(), "spec.persistence.aof.rewrite.window.timeZone", invalid);
    Window { start, end, time_zone }
}
