//! `perdure promote`: makes another pod the primary.

use anyhow::{Context, Result, bail, ensure};
use hyper::Method;
use k8s_openapi::api::coordination::v1::Lease;
use kube::api::{Patch, PatchParams};
use perdure_api::cache::Acknowledge;
use perdure_api::contract::role::{FORCE_ANNOTATION, SWITCHOVER_PATH, Switchover, SwitchoverRequest};
use serde_json::json;

use crate::cluster::{Cache, Instance, plainly, primary};
use crate::output::progress::{Progress, Timeout, UNMEASURED};
use crate::output::structured::Output;
use crate::scope::{Scope, cache_name};

const EXAMPLES: &str = "Examples:
  kubectl perdure promote carts
  kubectl perdure promote carts --pod carts-2";

/// Make another pod the primary
///
/// The primary hands over once that pod has its whole log, so nothing is lost.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A cache in the cluster [default: the namespace's only cache]
    #[arg(value_parser = cache_name)]
    cache: Option<String>,
    /// The pod to promote [default: the most advanced replica]
    #[arg(long)]
    pod: Option<String>,
    /// If the election is blocked, end it with this pod. Whatever the pod lacks is lost
    #[arg(long, requires = "pod")]
    force: bool,
    #[command(flatten)]
    timeout: Timeout,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, scope: &Scope) -> Result<()> {
    let cache = Cache::find(scope, args.cache.as_deref()).await?;
    let instances = cache.instances().await?;
    let wanted = args.pod.as_deref().map(|name| cache.choose_pod(&instances, Some(name))).transpose()?;
    let blocked = instances.iter().find_map(|instance| instance.role()?.waiting.as_ref());
    let old = match (primary(&instances), blocked, wanted) {
        (None, Some(_), Some(wanted)) if args.force => {
            force(&cache, wanted).await?;
            let (spec, answering) = (&cache.object.spec, instances.iter().filter(|it| it.sidecar.is_some()).count());
            if spec.acknowledge() == Acknowledge::Quorum
                && spec.instances > 2
                && answering <= spec.instances as usize / 2
            {
                let line = format!(
                    "{} leads once a majority of the pods answers. Replace those that are gone, or lower spec.instances.",
                    wanted.name
                );
                return args.output.print(&Switchover { primary: wanted.name.clone() }, [line]);
            }
            None
        }
        (None, Some(blocked), _) => bail!(
            "the election is blocked: {}\nTo go on with one pod and lose what it lacks, give --pod and --force.",
            blocked.reason
        ),
        _ => {
            let old = cache.choose_pod(&instances, None)?;
            if wanted.is_some_and(|wanted| wanted.name == old.name) {
                let line = format!("{} is the primary already.", old.name);
                return args.output.print(&Switchover { primary: old.name.clone() }, [line]);
            }
            ensure!(instances.len() > 1, "the cache {} has no replica; raise spec.instances", cache.name);
            switch_over(&cache, old, wanted).await?;
            Some(old.name.as_str())
        }
    };
    let new = wait_for_primary(&cache, old, Progress::new(args.timeout)).await?;
    ensure!(wanted.is_none_or(|wanted| wanted.name == new), "{new} became the primary first");
    let line = format!("{new} is the primary.");
    args.output.print(&Switchover { primary: new }, [line])
}

async fn switch_over(cache: &Cache, old: &Instance, wanted: Option<&Instance>) -> Result<()> {
    let request = json!(SwitchoverRequest { to: wanted.iter().map(|pod| pod.name.clone()).collect() });
    let answer = cache.sidecar(&old.name).await?.demand(Method::POST, SWITCHOVER_PATH, request.to_string()).await;
    answer.map(drop).with_context(|| format!("{} has not handed over", old.name))
}

/// Only for an election that is blocked now: left on the Lease, the annotation would decide a later one.
async fn force(cache: &Cache, pod: &Instance) -> Result<()> {
    ensure!(pod.error.is_none(), "{}", pod.error.as_deref().unwrap_or_default());
    let patch = Patch::Merge(json!({"metadata": {"annotations": {FORCE_ANNOTATION: pod.name}}}));
    cache.cluster.api::<Lease>().patch(&cache.name, &PatchParams::default(), &patch).await.map(drop).map_err(plainly)
}

async fn wait_for_primary(cache: &Cache, old: Option<&str>, mut progress: Progress) -> Result<String> {
    loop {
        if let Some(new) = primary(&cache.instances().await?).filter(|new| Some(new.name.as_str()) != old) {
            return Ok(new.name.clone());
        }
        progress.show("Waiting until the new primary takes writes", UNMEASURED);
        progress.pause().await?;
    }
}
