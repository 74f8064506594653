//! `perdure check`: on files here, or on the volume of a pod.

use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use perdure_api::contract::pod::DATA_DIR;
use perdure_check::CheckArgs;

use crate::cluster::{Cache, Exec, Instance, primary};
use crate::output::display::note;
use crate::scope::{Scope, is_plugin, misuse};

/// The exit code of a request that could not be carried out.
pub const FAILED: u8 = 2;
const EXAMPLES: &str = "Examples:
  kubectl perdure check carts --fix --dry-run
  perdure check data --undo-flush";

/// Check data files for damage, and repair a log
///
/// Under kubectl, or with a cluster option, PATH may be the name of a cache. The check then runs in a pod's sidecar,
/// which stays up when the server will not start. A repair is refused while a server has the files open.
#[derive(clap::Args)]
#[command(after_help = format!("{EXAMPLES}\n\n{}", perdure_check::EXIT_CODES))]
pub struct Args {
    #[command(flatten)]
    check: CheckArgs,
    /// The pod of the cache [default: the one whose server refuses its files, or else the primary]
    #[arg(long)]
    pod: Option<String>,
}

impl Args {
    /// A mistyped path must not be taken for a cache, so something else has to speak of a cluster.
    pub fn is_local(&self, scope: &Scope) -> bool {
        let has_flags = scope.names_cluster() || scope.namespace.is_some() || self.pod.is_some();
        !has_flags && (!is_plugin() || scope.cache_in(&self.check.path).is_none())
    }
}

pub fn here(args: &Args) -> ExitCode {
    perdure_check::run_check(&args.check)
}

pub async fn in_pod(args: &Args, scope: &Scope) -> Result<ExitCode> {
    let Some(name) = args.check.path.to_str().filter(|text| crate::scope::cache_name(text).is_ok()) else {
        misuse("--pod and the cluster options need the name of a cache, not a path")
    };
    let cache = Cache::find(scope, Some(name)).await?;
    let instances = cache.instances().await?;
    let pod = match &args.pod {
        Some(name) => cache.choose_pod(&instances, Some(name))?,
        None => most_in_need(&instances)?,
    };
    note(format!("Checking the files of {}.", pod.name));
    let CheckArgs { fix, reseal, truncate_to, undo_flush, dry_run, max_memory, path: _ } = args.check;
    let time = truncate_to.map(|time| format!("--truncate-to={time}"));
    let memory = max_memory.map(|bytes| format!("--max-memory={bytes}"));
    let flags = [(fix, "--fix"), (reseal, "--reseal"), (undo_flush, "--undo-flush"), (dry_run, "--dry-run")];
    let flags = flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).chain(time.as_deref());
    let command: Vec<_> = ["perdure", "check", DATA_DIR].into_iter().chain(flags).chain(memory.as_deref()).collect();
    Ok(Exec::start(&cache.cluster, &pod.name, &command, false).await?.relay().await?.into())
}

fn most_in_need(instances: &[Instance]) -> Result<&Instance> {
    let refuses = |instance: &&Instance| instance.sidecar.as_ref().is_some_and(|status| status.load_failure.is_some());
    match (instances.iter().filter(refuses).collect::<Vec<_>>().as_slice(), instances) {
        (&[one], _) | ([], [one]) => Ok(one),
        ([], _) => primary(instances).context("no server refuses its files and none is the primary; give --pod"),
        (several, _) => {
            let names: Vec<_> = several.iter().map(|instance| instance.name.as_str()).collect();
            bail!("several servers refuse their files; give --pod with one of {}", names.join(", "))
        }
    }
}
