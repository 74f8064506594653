//! `perdure report`: a support bundle.

mod redaction;

use std::fmt::Debug;
use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use flate2::Compression;
use flate2::write::GzEncoder;
use hyper::Method;
use jiff::Timestamp;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{Event, PersistentVolumeClaim, Pod, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use kube::api::{ListParams, LogParams};
use kube::core::NamespaceResourceScope;
use kube::{Api, Resource, ResourceExt};
use perdure_api::CacheBackup;
use perdure_api::contract::control::METRICS_PATH;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cluster::{Cache, plainly};
use crate::commands::status;
use crate::output::display::{counted, say};
use crate::output::structured;
use crate::scope::{Scope, cache_name};

const TIMEOUT: Duration = Duration::from_secs(30);
const LOG_LINES: i64 = 5000;
const OPERATOR: &str = "app.kubernetes.io/name=perdure,app.kubernetes.io/component=operator";

/// Write a support bundle, without secrets or data
///
/// It holds the cache's status, objects, events, metrics and logs, and the operator's logs. It holds no Secret, no
/// value of an annotation or of another program's variable, and nothing that a script has logged.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  kubectl perdure report carts --file carts.tar.gz")]
pub struct Args {
    /// A cache in the cluster [default: the namespace's only cache]
    #[arg(value_parser = cache_name)]
    cache: Option<String>,
    /// The file to write, which must not exist [default: perdure-report-CACHE-TIME.tar.gz]
    #[arg(long)]
    file: Option<PathBuf>,
}

pub async fn run(args: Args, scope: &Scope) -> Result<()> {
    let cache = Cache::find(scope, args.cache.as_deref()).await?;
    let folder = format!("perdure-report-{}-{}", cache.name, Timestamp::now().strftime("%Y%m%dT%H%M%SZ"));
    let path = args.file.unwrap_or_else(|| format!("{folder}.tar.gz").into());
    let mut bundle = Bundle::default();
    add_state(&mut bundle, &cache).await;
    add_objects(&mut bundle, &cache).await;
    add_logs(&mut bundle, &cache).await;
    let gaps = bundle.gaps.len() as u64;
    bundle.write(&path, &folder).with_context(|| format!("cannot write {}", path.display()))?;
    let gaps = if gaps == 0 {
        String::new()
    } else {
        format!(" Its missing.txt names {} that it lacks.", counted(gaps, "part"))
    };
    Ok(say(format!("Wrote {}.{gaps}", path.display()))?)
}

/// A report is wanted when things are broken, so a part that cannot be had is noted and passed over.
#[derive(Default)]
struct Bundle {
    files: Vec<(String, String)>,
    gaps: Vec<String>,
}

impl Bundle {
    async fn fetch<T>(&mut self, name: &str, part: impl Future<Output = Result<T>>) -> Option<T> {
        let outcome = tokio::time::timeout(TIMEOUT, part).await.unwrap_or_else(|_| Err(anyhow!("no answer in time")));
        outcome.inspect_err(|error| self.gaps.push(format!("{name}: {error:#}\n"))).ok()
    }

    async fn add(&mut self, name: &str, content: impl Future<Output = Result<String>>) {
        if let Some(content) = self.fetch(name, content).await {
            self.files.push((name.to_owned(), content));
        }
    }

    fn write(mut self, path: &Path, folder: &str) -> Result<()> {
        self.files.push(("missing.txt".into(), self.gaps.concat()));
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        let mut archive = tar::Builder::new(GzEncoder::new(file, Compression::default()));
        for (name, content) in self.files {
            let mut header = tar::Header::new_gnu();
            header.set_size(content.len() as u64);
            header.set_mode(0o600);
            header.set_mtime(Timestamp::now().as_second().unsigned_abs());
            archive.append_data(&mut header, format!("{folder}/{name}"), content.as_bytes())?;
        }
        Ok(archive.into_inner()?.finish()?.sync_all()?)
    }
}

async fn add_state(bundle: &mut Bundle, cache: &Cache) {
    let versions = async {
        let cluster = cache.cluster.client.apiserver_version().await.map_err(plainly)?.git_version;
        Ok(format!("perdure {}\nKubernetes {cluster}\n", env!("CARGO_PKG_VERSION")))
    };
    bundle.add("versions.txt", versions).await;
    let Some(overview) = bundle.fetch("status.txt", status::observe(cache)).await else { return };
    let screen = status::draw(&overview).join("\n") + "\n";
    bundle.files.push(("status.txt".into(), console::strip_ansi_codes(&screen).into_owned()));
    bundle.add("status.yaml", async { redacted(&overview) }).await;
    for instance in overview.instances.iter().filter(|instance| instance.sidecar.is_some()) {
        let page = async {
            let page = cache.sidecar(&instance.name).await?.demand(Method::GET, METRICS_PATH, String::new()).await?;
            Ok(String::from_utf8_lossy(&page).into_owned())
        };
        bundle.add(&format!("metrics/{}.txt", instance.name), page).await;
    }
}

async fn add_objects(bundle: &mut Bundle, cache: &Cache) {
    let (own, all) = (cache.selector(), ListParams::default());
    bundle.add("objects/cache.yaml", async { redacted(&cache.object) }).await;
    add_kind::<Pod>(bundle, cache, &own, |_| true).await;
    add_kind::<StatefulSet>(bundle, cache, &own, |_| true).await;
    add_kind::<PersistentVolumeClaim>(bundle, cache, &own, |_| true).await;
    add_kind::<Service>(bundle, cache, &own, |_| true).await;
    add_kind::<NetworkPolicy>(bundle, cache, &own, |_| true).await;
    add_kind::<Lease>(bundle, cache, &own, |_| true).await;
    add_kind::<Job>(bundle, cache, &own, |_| true).await;
    add_kind::<CacheBackup>(bundle, cache, &all, |backup| backup.spec.cache == cache.name).await;
    let is_ours = |event: &Event| {
        let name = event.involved_object.name.as_deref().unwrap_or_default();
        let rest = name.strip_prefix(&cache.name).or_else(|| name.strip_prefix("data-")?.strip_prefix(&cache.name));
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    };
    add_kind::<Event>(bundle, cache, &all, is_ours).await;
}

async fn add_kind<K>(bundle: &mut Bundle, cache: &Cache, selector: &ListParams, is_wanted: impl Fn(&K) -> bool)
where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + Debug + DeserializeOwned + Serialize,
{
    let objects = async {
        let listed = cache.cluster.api::<K>().list(selector).await.map_err(plainly)?;
        redacted(&listed.into_iter().filter(is_wanted).collect::<Vec<_>>())
    };
    bundle.add(&format!("objects/{}.yaml", K::plural(&())), objects).await;
}

fn redacted(object: &impl Serialize) -> Result<String> {
    let mut value = serde_json::to_value(object)?;
    redaction::object(&mut value);
    Ok(structured::yaml(&value))
}

async fn add_logs(bundle: &mut Bundle, cache: &Cache) {
    let client = &cache.cluster.client;
    let operator = ListParams::default().labels(OPERATOR);
    let sources =
        [("logs", cache.cluster.api::<Pod>(), cache.selector()), ("operator", Api::all(client.clone()), operator)];
    for (folder, api, selector) in sources {
        let pods = bundle.fetch(folder, async { api.list(&selector).await.map_err(plainly) }).await;
        for pod in pods.into_iter().flatten() {
            let api = Api::<Pod>::namespaced(client.clone(), &pod.namespace().unwrap_or_default());
            for (container, previous) in redaction::own_logs(&pod) {
                let name =
                    format!("{folder}/{}/{container}{}.log", pod.name_any(), if previous { ".previous" } else { "" });
                let params = LogParams {
                    container: Some(container),
                    previous,
                    tail_lines: Some(LOG_LINES),
                    ..LogParams::default()
                };
                let log = async { Ok(redaction::log(&api.logs(&pod.name_any(), &params).await.map_err(plainly)?)) };
                bundle.add(&name, log).await;
            }
        }
    }
}
