//! One PersistentCache, its pods, and what their sidecars say.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use futures::future::join_all;
use k8s_openapi::api::core::v1::{Pod, Secret};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::ResourceExt;
use kube::api::ListParams;
use perdure_api::PersistentCache;
use perdure_api::cache::BackupTarget;
use perdure_api::contract::backups::TargetCatalog;
use perdure_api::contract::control::{CATALOG_PATH, Status};
use perdure_api::contract::pod::{CACHE_LABEL, TOKEN_KEY, control_secret};
use perdure_api::contract::role::RoleState;
use serde::Serialize;
use tokio::sync::OnceCell;

use super::{Cluster, plainly};
use crate::cluster::Sidecar;
use crate::scope::{Scope, choose_targets};

const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Cache {
    pub cluster: Cluster,
    pub name: String,
    /// As it was when the command began.
    pub object: PersistentCache,
    token: OnceCell<String>,
}

#[derive(Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Instance {
    pub name: String,
    pub node: Option<String>,
    pub sidecar: Option<Status>,
    /// Why `sidecar` is absent.
    pub error: Option<String>,
}

impl Instance {
    pub fn role(&self) -> Option<&RoleState> {
        Some(&self.sidecar.as_ref()?.role)
    }

    fn is_primary(&self) -> bool {
        self.role().is_some_and(RoleState::is_primary)
    }
}

/// The pods are asked at slightly different times, so during a change two may say that they are.
pub fn primary(instances: &[Instance]) -> Option<&Instance> {
    instances.iter().filter(|it| it.is_primary()).max_by_key(|it| it.role().map(|role| role.term))
}

pub fn condition<'a>(conditions: &'a [Condition], kind: &str) -> Option<&'a Condition> {
    conditions.iter().find(|condition| condition.type_ == kind)
}

impl Cache {
    /// Without a name, the namespace's only cache.
    pub async fn find(scope: &Scope, name: Option<&str>) -> Result<Self> {
        let cluster = Cluster::of(scope).await?;
        let api = cluster.api::<PersistentCache>();
        let only = name
            .map_or_else(ListParams::default, |name| ListParams::default().fields(&format!("metadata.name={name}")));
        let listed = match tokio::time::timeout(TIMEOUT, api.list(&only)).await {
            Ok(Err(kube::Error::Api(status))) if status.code == 404 => Err(anyhow!("Perdure's CRDs are not installed")),
            Ok(listed) => listed.map_err(plainly),
            Err(_) => Err(anyhow!("no answer in {} s", TIMEOUT.as_secs())),
        };
        let caches = listed.with_context(|| format!("cannot list the caches of the cluster at {}", cluster.address))?;
        let namespace = &cluster.namespace;
        match (<[_; 1]>::try_from(caches.items), name) {
            (Ok([object]), _) => Ok(Self::new(cluster, object)),
            (Err(_), Some(name)) => bail!("there is no PersistentCache {name} in the namespace {namespace}"),
            (Err(none), _) if none.is_empty() => bail!("there is no PersistentCache in the namespace {namespace}"),
            (Err(several), _) => {
                let names: Vec<_> = several.iter().map(ResourceExt::name_any).collect();
                bail!("name one of the caches in the namespace {namespace}: {}", names.join(", "))
            }
        }
    }

    pub fn new(cluster: Cluster, object: PersistentCache) -> Self {
        Self { cluster, name: object.name_any(), object, token: OnceCell::new() }
    }

    pub async fn current(&self) -> Result<PersistentCache> {
        self.cluster.api().get(&self.name).await.map_err(plainly)
    }

    pub fn targets(&self) -> impl Iterator<Item = &BackupTarget> {
        self.object.spec.backup.iter().flat_map(|backup| &backup.targets)
    }

    pub fn choose_targets(&self, wanted: Option<&str>) -> Result<Vec<String>> {
        let names = self.targets().map(|target| target.name.clone()).collect();
        choose_targets(&format!("the cache {}", self.name), names, wanted)
    }

    /// Picks every object that the operator made for this cache.
    pub fn selector(&self) -> ListParams {
        ListParams::default().labels(&format!("{CACHE_LABEL}={}", self.name))
    }

    /// In the order of their numbers, without the pods of drills.
    pub async fn pods(&self) -> Result<Vec<Pod>> {
        let mut pods = self.cluster.api::<Pod>().list(&self.selector()).await.map_err(plainly)?.items;
        pods.retain(|pod| pod.owner_references().iter().all(|owner| owner.kind != "Job"));
        pods.sort_by_key(ResourceExt::name_any);
        Ok(pods)
    }

    pub async fn sidecar(&self, pod: &str) -> Result<Sidecar> {
        let read = async || {
            let name = control_secret(&self.name);
            let secret = self.cluster.api::<Secret>().get(&name).await.map_err(plainly)?;
            let token = secret.data.and_then(|mut data| String::from_utf8(data.remove(TOKEN_KEY)?.0).ok());
            token.with_context(|| format!("the Secret {name} has no key {TOKEN_KEY}"))
        };
        let token = self.token.get_or_try_init(read).await?.clone();
        Ok(Sidecar::Pod { pods: self.cluster.api().into(), name: pod.to_owned(), token })
    }

    /// A pod that does not answer is no error.
    pub async fn instances(&self) -> Result<Vec<Instance>> {
        let ask = async |pod: Pod| {
            let (name, node) = (pod.name_any(), pod.spec.and_then(|spec| spec.node_name));
            let answer = match node {
                Some(_) => async { self.sidecar(&name).await?.status().await }.await,
                None => Err(anyhow!("it is not scheduled")),
            };
            let error = answer.as_ref().err().map(|error| format!("{error:#}"));
            Instance { name, node, sidecar: answer.ok(), error }
        };
        Ok(join_all(self.pods().await?.into_iter().map(ask)).await)
    }

    /// The pod of this name or, without a name, the primary.
    pub fn choose_pod<'a>(&self, instances: &'a [Instance], name: Option<&str>) -> Result<&'a Instance> {
        let Some(name) = name else {
            let cause = instances.iter().find_map(|it| it.error.as_ref()).map(|error| format!(" ({error})"));
            let (name, cause) = (&self.name, cause.unwrap_or_default());
            return primary(instances).with_context(|| format!("no primary of {name} answers{cause}; see `status`"));
        };
        instances.iter().find(|instance| instance.name == name).with_context(|| {
            let names: Vec<_> = instances.iter().map(|instance| instance.name.as_str()).collect();
            format!("{name:?} is not one of the pods of {}: {}", self.name, names.join(", "))
        })
    }

    /// What the targets hold, from the first pod that can say. Only the pods have the credentials and the network.
    pub async fn catalogs(&self, instances: &[Instance], target: Option<&str>) -> Result<Vec<TargetCatalog>> {
        let path = format!("{CATALOG_PATH}?target={}", target.unwrap_or_default());
        let mut failure = anyhow!("it has no pod");
        for instance in primary(instances).into_iter().chain(instances) {
            failure = match &instance.error {
                Some(error) => anyhow!("{error}"),
                None => match self.sidecar(&instance.name).await?.get(&path).await {
                    Ok(catalogs) => return Ok(catalogs),
                    Err(error) => error,
                },
            };
        }
        Err(failure.context(format!("no pod of {} can read its targets", self.name)))
    }
}
