//! The operator's port: the probe at `/readyz`, and Prometheus metrics at `/metrics`.
//!
//! Only the leader reports caches. It takes them from their status, so they are reported even when their pods are gone.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use kube::ResourceExt;
use kube::core::DeserializeGuard;
use kube::runtime::reflector::Store;
use perdure_api::PersistentCache;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;

pub struct Metrics {
    ready: AtomicBool,
    /// Set once this replica reconciles. A leader that stops leading exits.
    caches: OnceLock<Store<DeserializeGuard<PersistentCache>>>,
    passes: Family<[(&'static str, &'static str); 2], Counter>,
    durations: Family<[(&'static str, &'static str); 1], Histogram>,
}

impl Metrics {
    pub fn new() -> Arc<Self> {
        let histogram: fn() -> Histogram = || Histogram::new(exponential_buckets(0.005, 3.0, 9));
        Arc::new(Self {
            ready: AtomicBool::new(false),
            caches: OnceLock::new(),
            passes: Family::default(),
            durations: Family::new_with_constructor(histogram),
        })
    }

    pub fn routes(self: &Arc<Self>) -> Router {
        Router::new().route("/readyz", get(readiness)).route("/metrics", get(exposition)).with_state(self.clone())
    }

    /// Another replica leads, and this one can see that.
    pub fn stand_by(&self) {
        self.ready.store(true, Ordering::Relaxed);
    }

    /// The watches are complete, and this replica reconciles `caches`.
    pub fn lead(&self, caches: Store<DeserializeGuard<PersistentCache>>) {
        self.caches.get_or_init(|| caches);
        self.ready.store(true, Ordering::Relaxed);
    }

    /// Counts and times one pass of a reconciler.
    pub async fn measure<T>(
        self: Arc<Self>,
        kind: &'static str,
        pass: impl Future<Output = kube::Result<T>>,
    ) -> kube::Result<T> {
        let started = Instant::now();
        let outcome = pass.await;
        let result = match &outcome {
            Ok(_) => "ok",
            Err(kube::Error::Api(status)) if status.is_conflict() || status.is_not_found() => "stale",
            Err(_) => "error",
        };
        self.passes.get_or_create(&[("kind", kind), ("result", result)]).inc();
        self.durations.get_or_create(&[("kind", kind)]).observe(started.elapsed().as_secs_f64());
        outcome
    }

    fn render(&self) -> Result<String, fmt::Error> {
        let mut registry = Registry::with_prefix("perdure");
        let leader: Gauge = Gauge::default();
        leader.set(self.caches.get().is_some().into());
        registry.register("operator_leader", "Whether this replica reconciles", leader);
        registry.register("operator_build", "The version", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
        registry.register("operator_reconciles", "Passes over an object", self.passes.clone());
        registry.register("operator_reconcile_duration_seconds", "The time of a pass", self.durations.clone());
        let caches = self.caches.get().map(Store::state).unwrap_or_default();
        describe(caches.iter().filter_map(|cache| cache.0.as_ref().ok()), &mut registry);
        let mut text = String::new();
        encode(&mut text, &registry).map(|()| text)
    }
}

async fn readiness(State(metrics): State<Arc<Metrics>>) -> (StatusCode, &'static str) {
    match metrics.ready.load(Ordering::Relaxed) {
        true => (StatusCode::OK, "ok"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "waiting for the API server; see the log"),
    }
}

async fn exposition(State(metrics): State<Arc<Metrics>>) -> Response {
    match metrics.render() {
        Ok(text) => ([(header::CONTENT_TYPE, OPEN_METRICS)], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

/// Into families that are made for this scrape, so that a deleted cache leaves nothing behind.
fn describe<'a>(caches: impl Iterator<Item = &'a PersistentCache>, registry: &mut Registry) {
    let mut family = |name: &str, help: &str| {
        let family = Family::<Labels, Gauge>::default();
        registry.register(name, help, family.clone());
        family
    };
    let instances = family("cache_instances", "The instances that the spec asks for");
    let conditions = family("cache_condition", "Whether a condition is True");
    let backups = family("cache_last_backup_timestamp_seconds", "The time of the data in a target's newest backup");
    let drills = family("cache_last_drill_timestamp_seconds", "When a target's last drill ended");
    let passes = family("cache_drill_passed", "Whether a target's last drill passed");
    let lossy = family(
        "cache_lossy_failover_timestamp_seconds",
        "When the last promotion was, if it may have lost writes; else 0",
    );

    for cache in caches {
        let labels = |further: &[(&'static str, &str)]| -> Labels {
            let own = [("namespace", cache.namespace().unwrap_or_default()), ("cache", cache.name_any())];
            own.into_iter().chain(further.iter().map(|&(key, value)| (key, value.to_owned()))).collect()
        };
        instances.get_or_create(&labels(&[])).set(cache.spec.instances.into());
        let Some(status) = &cache.status else { continue };
        for condition in &status.conditions {
            let labels = labels(&[("condition", &condition.type_), ("reason", &condition.reason)]);
            conditions.get_or_create(&labels).set((condition.status == "True").into());
        }
        let lost = status.last_promotion.as_ref().filter(|it| !it.lossless).and_then(|it| it.time.as_ref());
        lossy.get_or_create(&labels(&[])).set(lost.map_or(0, |time| time.0.as_second()));
        for target in &status.targets {
            let labels = labels(&[("target", &target.name)]);
            if let Some(time) = &target.last_backup_time {
                backups.get_or_create(&labels).set(time.0.as_second());
            }
            if let Some(drill) = &target.last_drill {
                drills.get_or_create(&labels).set(drill.time.0.as_second());
                passes.get_or_create(&labels).set(drill.passed.into());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use kube::runtime::{reflector, watcher};

    use super::*;

    const CACHE: &str = "
        apiVersion: perdure.dev/v1
        kind: PersistentCache
        metadata: {name: carts, namespace: shop}
        spec: {}
        status:
          conditions:
            - {type: Ready, status: 'True', reason: Serving, message: '', lastTransitionTime: '1970-01-01T00:00:00Z'}
            - {type: Durable, status: Unknown, reason: NoReport, message: '', lastTransitionTime: '1970-01-01T00:00:00Z'}
          lastPromotion: {time: '1970-01-01T00:03:00Z', to: carts-1, cause: Failover, lossless: false}
          targets:
            - name: offsite
              lastBackupTime: '1970-01-01T00:01:00Z'
              lastDrill: {time: '1970-01-01T00:02:00Z', passed: false, message: ''}
            - name: empty";

    #[test]
    fn the_leader_reports_a_cache_for_as_long_as_it_exists() {
        let metrics = Metrics::new();
        assert!(metrics.render().unwrap().contains("\nperdure_operator_leader 0\n"));
        let (store, mut writer) = reflector::store();
        let cache = DeserializeGuard(Ok(serde_yaml::from_str(CACHE).unwrap()));
        writer.apply_watcher_event(&watcher::Event::Apply(cache.clone()));
        metrics.lead(store);

        let text = metrics.render().unwrap();
        for line in [
            "perdure_operator_leader 1",
            r#"perdure_cache_lossy_failover_timestamp_seconds{namespace="shop",cache="carts"} 180"#,
            r#"perdure_cache_instances{namespace="shop",cache="carts"} 1"#,
            r#"perdure_cache_condition{namespace="shop",cache="carts",condition="Ready",reason="Serving"} 1"#,
            r#"perdure_cache_condition{namespace="shop",cache="carts",condition="Durable",reason="NoReport"} 0"#,
            r#"perdure_cache_last_backup_timestamp_seconds{namespace="shop",cache="carts",target="offsite"} 60"#,
            r#"perdure_cache_last_drill_timestamp_seconds{namespace="shop",cache="carts",target="offsite"} 120"#,
            r#"perdure_cache_drill_passed{namespace="shop",cache="carts",target="offsite"} 0"#,
        ] {
            assert!(text.lines().any(|found| found == line), "{line} is not in\n{text}");
        }
        assert!(!text.contains("empty"), "{text}");

        let lossless = serde_yaml::from_str(&CACHE.replace("lossless: false", "lossless: true")).unwrap();
        writer.apply_watcher_event(&watcher::Event::Apply(DeserializeGuard(Ok(lossless))));
        let reset = r#"lossy_failover_timestamp_seconds{namespace="shop",cache="carts"} 0"#;
        assert!(metrics.render().unwrap().contains(reset));

        writer.apply_watcher_event(&watcher::Event::Delete(cache));
        assert!(!metrics.render().unwrap().contains("carts"));
    }
}
