//! `perdure replace`: gives up a pod and its volume, when their node is gone for good.

use anyhow::{Result, ensure};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::ResourceExt;
use kube::api::{DeleteParams, Preconditions};
use perdure_api::contract::control::ServerState;
use perdure_api::contract::pod::data_claim;
use perdure_api::contract::role::PodRole;

use crate::cluster::{Cache, Instance, plainly, primary};
use crate::output::display::say;
use crate::output::progress::{Progress, Timeout, UNMEASURED};
use crate::scope::{Scope, cache_name};

const EXAMPLES: &str = "Examples:
  kubectl perdure replace carts --pod carts-2";

/// Replace a pod whose node is gone for good
///
/// It deletes the pod and its claim, and waits until a new pod has taken the data from the primary. Make sure that the
/// node is off: Kubernetes does not wait for it to stop the old pod.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A cache in the cluster [default: the namespace's only cache]
    #[arg(value_parser = cache_name)]
    cache: Option<String>,
    /// The pod to replace
    #[arg(long)]
    pod: String,
    /// Do it though no other pod is the primary. The writes that only this pod's volume has are lost
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    timeout: Timeout,
}

pub async fn run(args: Args, scope: &Scope) -> Result<()> {
    let cache = Cache::find(scope, args.cache.as_deref()).await?;
    // Without the right to ask, every pod would seem to be gone.
    cache.sidecar(&args.pod).await?;
    let instances = cache.instances().await?;
    let name = &cache.choose_pod(&instances, Some(&args.pod))?.name;
    let pod = cache.cluster.api::<Pod>().get(name).await.map_err(plainly)?;
    let answers = instances.iter().any(|it| it.name == *name && it.sidecar.is_some());
    ensure!(!answers, "{name} answers, so its node is not gone. To restart it, delete the pod");
    ensure!(
        !is_ready(&pod),
        "Kubernetes holds {name} to be ready. It takes about a minute to find that a node is down"
    );
    let has_primary = primary(&instances).is_some();
    ensure!(
        has_primary || args.force,
        "no other pod of {} is the primary, so the volume of {name} may have the only copy of some writes.\n\
         To lose them, give --force. If no pod has data, the cache then restores its latest backup, and waits without one.",
        cache.name
    );

    let mut progress = Progress::new(args.timeout);
    discard(&cache, &pod, &mut progress).await?;
    if !has_primary && instances.len() > 1 {
        return Ok(say(format!("{name} starts anew, with an empty volume. `status` shows how the election goes."))?);
    }
    loop {
        let instances = cache.instances().await?;
        if instances.iter().any(|it| it.name == *name && serves(it)) {
            return Ok(say(format!("{name} has been replaced."))?);
        }
        if let Some(hold) = instances.iter().find_map(|it| it.role()?.hold.as_ref()).filter(|_| !has_primary) {
            let (reason, remedy, cache) = (&hold.reason, &hold.remedy, &cache.name);
            return Ok(say(format!(
                "{name} has been replaced, and waits. {reason} To {remedy}, run `accept-loss {cache}`."
            ))?);
        }
        progress.show(&format!("Waiting until the new {name} has the data"), UNMEASURED);
        progress.pause().await?;
    }
}

/// The claim is deleted first, so that no new pod can use it. It goes once no pod on a node names it.
async fn discard(cache: &Cache, pod: &Pod, progress: &mut Progress) -> Result<()> {
    let (pods, claims) = (cache.cluster.api::<Pod>(), cache.cluster.api::<PersistentVolumeClaim>());
    let (name, claim_name) = (pod.name_any(), data_claim(&pod.name_any()));
    let claim = async || claims.get_opt(&claim_name).await.map_err(plainly);
    let old_claim = claim().await?.and_then(|claim| claim.uid());
    if old_claim.is_some() {
        unless_gone(claims.delete(&claim_name, &only(old_claim.clone())).await)?;
    }
    unless_gone(pods.delete(&name, &only(pod.uid()).grace_period(0)).await)?;
    loop {
        let successor = pods.get_opt(&name).await.map_err(plainly)?;
        match claim().await? {
            Some(claim) if claim.uid() != old_claim => return Ok(()),
            // A pod that was made while the old claim still existed would wait for it. The next comes with a new one.
            None if successor.is_some() => {
                unless_gone(pods.delete(&name, &only(successor.and_then(|pod| pod.uid()))).await)?;
            }
            _ => {}
        }
        progress.show(&format!("Waiting for a new claim {claim_name}"), UNMEASURED);
        progress.pause().await?;
    }
}

/// Deletes this very object, and not a later one of its name.
fn only(uid: Option<String>) -> DeleteParams {
    DeleteParams::default().preconditions(Preconditions { uid, resource_version: None })
}

fn unless_gone<T>(deleted: kube::Result<T>) -> Result<()> {
    match deleted {
        Err(kube::Error::Api(status)) if status.is_not_found() || status.is_conflict() => Ok(()),
        outcome => outcome.map(drop).map_err(plainly),
    }
}

fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
}

fn serves(instance: &Instance) -> bool {
    let is_up = instance.sidecar.as_ref().is_some_and(|status| status.server == ServerState::Serving);
    is_up && instance.role().is_some_and(|role| role.is_primary() || role.role == PodRole::Replica && role.has_vote)
}
