//! `perdure rewrite`: compacts the log now, one pod after the other.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use hyper::Method;
use perdure_api::contract::control::{PersistenceHealth, REWRITE_PATH};

use crate::arguments::cache::{CacheChoice, Found};
use crate::cluster::{Sidecar, primary};
use crate::output::display::say;
use crate::output::progress::{Progress, Timeout, UNMEASURED};
use crate::scope::Scope;

/// How long a sidecar may take to notice a rewrite or its result.
const NOTICE_TIME: Duration = Duration::from_secs(10);
const EXAMPLES: &str = "Examples:
  kubectl perdure rewrite carts --pod carts-1
  perdure rewrite --dir data";

/// Rewrite the log now, whatever its window and interval say
///
/// The pods take turns, the primary last. maxBandwidth still holds.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    place: CacheChoice,
    /// Only this pod's log
    #[arg(long, conflicts_with = "dir")]
    pod: Option<String>,
    #[command(flatten)]
    timeout: Timeout,
}

pub async fn run(args: Args, scope: &Scope) -> Result<()> {
    let cache = match args.place.find(scope).await? {
        Found::Local(sidecar) => return rewrite(&sidecar, "the log", args.timeout).await,
        Found::Cluster(cache) => cache,
    };
    let instances = cache.instances().await?;
    let mut chosen = match &args.pod {
        Some(name) => vec![cache.choose_pod(&instances, Some(name))?],
        None => instances.iter().collect(),
    };
    ensure!(!chosen.is_empty(), "the cache {} has no pod", cache.name);
    chosen.sort_by_key(|instance| primary(&instances).is_some_and(|primary| primary.name == instance.name));
    for instance in chosen {
        rewrite(&cache.sidecar(&instance.name).await?, &format!("the log of {}", instance.name), args.timeout).await?;
    }
    Ok(())
}

async fn rewrite(sidecar: &Sidecar, log: &str, timeout: Timeout) -> Result<()> {
    let outcome = see_through(sidecar, log, Progress::new(timeout)).await;
    outcome.with_context(|| format!("cannot rewrite {log}"))?;
    Ok(say(format!("Rewrote {log}."))?)
}

async fn see_through(sidecar: &Sidecar, log: &str, mut progress: Progress) -> Result<()> {
    let before = sidecar.status().await?.rewrite.and_then(|state| state.last_finished);
    sidecar.demand(Method::POST, REWRITE_PATH, String::new()).await?;
    let mut last_running = Instant::now();
    loop {
        progress.pause().await?;
        let status = sidecar.status().await?;
        let state = status.rewrite.unwrap_or_default();
        if state.running {
            last_running = Instant::now();
            progress.show(&format!("Rewriting {log}: {}", state.message), UNMEASURED);
        } else if state.last_finished > before {
            return Ok(());
        } else if last_running.elapsed() > NOTICE_TIME {
            match status.persistence {
                Some(PersistenceHealth::Failing { error }) => bail!("{error}"),
                _ => bail!("the rewrite ended without a new base; see the server's log"),
            }
        }
    }
}
