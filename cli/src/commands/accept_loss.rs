//! `perdure accept-loss`: lets a cache go on that waits because it would lose data.

use anyhow::{Context, Result, ensure};
use kube::api::{Patch, PatchParams};
use perdure_api::PersistentCache;
use serde_json::json;

use crate::cluster::{Cache, plainly};
use crate::output::display::say;
use crate::scope::{Scope, cache_name};

const EXAMPLES: &str = "Examples:
  kubectl perdure accept-loss carts";

/// Let a cache go on that waits because it would lose data
///
/// `status` says what is missing, and what the cache would go on with. This sets spec.acceptLoss to the value that
/// accepts that one loss.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A cache in the cluster
    #[arg(value_parser = cache_name)]
    cache: String,
}

pub async fn run(args: Args, scope: &Scope) -> Result<()> {
    let cache = Cache::find(scope, Some(&args.cache)).await?;
    let (instances, name) = (cache.instances().await?, &cache.name);
    let hold = instances.iter().find_map(|instance| instance.role()?.hold.as_ref());
    let hold =
        hold.with_context(|| format!("no pod of {name} says that it waits for a loss to be accepted; see `status`"))?;
    ensure!(!cache.object.spec.paused, "{name} takes no edit while spec.paused is true");
    let patch = Patch::Merge(json!({"spec": {"acceptLoss": hold.token}}));
    cache.cluster.api::<PersistentCache>().patch(name, &PatchParams::default(), &patch).await.map_err(plainly)?;
    Ok(say(format!("{}\nThe loss is accepted: {name} will {}.", hold.reason, hold.remedy))?)
}
