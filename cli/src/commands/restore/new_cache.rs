//! Restores a cache in a cluster into a new one beside it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use kube::api::PostParams;
use perdure_api::cache::{Bootstrap, Restore};
use perdure_api::contract::control::RestoreState;
use perdure_api::contract::pod::auth_secret;
use perdure_api::status::{READY, STALLED};
use perdure_api::{PersistentCache, Platform, validate};

use super::{Args, source};
use crate::cluster::{Cache, condition, plainly, primary};
use crate::output::display::{self, note, say};
use crate::output::progress::{Progress, UNMEASURED};

/// How long a restore may fail before that is taken for its outcome. It outlasts the wait for an idle cache's window.
const RETRY_TIMEOUT: Duration = Duration::from_secs(90);

pub async fn restore(args: &Args, old: &Cache) -> Result<()> {
    if let Some(time) = args.time {
        note(format!("The time to restore is {}.", display::time(time)));
    }
    let stamp = Timestamp::now().strftime("%y%m%d-%H%M%S");
    let name = args.to.clone().unwrap_or_else(|| format!("{:.38}-{stamp}", old.name));
    ensure!(name != old.name, "a restore never overwrites, so --to must name a new cache");
    let restore = Restore {
        target: choose_target(args, old).await?,
        backup: args.backup.clone(),
        time: args.time,
        before_last_flush: args.before_last_flush,
        cache: Some(old.name.clone()),
        ..Restore::default()
    };
    let plan = format!("the cache {name} from target {} of {}", restore.target, old.name);
    let new = Cache::new(old.cluster.clone(), copy(&old.object, &name, restore));
    validate(&new.object, Platform::Cluster)?;
    if let Some(tls) = &new.object.spec.tls {
        note(format!("The certificate in the Secret {} must be valid for the name {name} too.", tls.secret));
    }
    if let Some(format) = args.output {
        return format.print(&new.object);
    }
    check_unused(&new).await?;
    let params = PostParams { dry_run: args.dry_run, ..PostParams::default() };
    new.cluster.api().create(&params, &new.object).await.map_err(plainly)?;
    if args.dry_run {
        return Ok(say(format!("Would restore {plan}. Nothing was created."))?);
    }
    say(format!("Restoring {plan}."))?;
    let outcome = wait(&new, Progress::new(args.timeout)).await;
    say(outcome.with_context(|| format!("the cache {name} was created, but not as asked"))?)?;
    Ok(say(format!("The cache {name} is ready. Its clients need the Secret {}.", auth_secret(&name)))?)
}

/// The old cache may be past answering, which must not stand in the way of its restore.
async fn choose_target(args: &Args, old: &Cache) -> Result<String> {
    let (wanted, instances) = (args.selection.target.as_deref(), old.instances().await?);
    match (old.catalogs(&instances, wanted).await, old.choose_targets(wanted)?.as_slice()) {
        (Ok(mut catalogs), _) => {
            let status = primary(&instances).and_then(|primary| primary.sidecar.as_ref());
            source::extend_to_shipped(&mut catalogs, status.map_or(&[], |status| &status.targets));
            source::choose(&catalogs, args.wanted()).map(str::to_owned)
        }
        (Err(error), [only]) => {
            note(format!("What target {only} holds was not checked: {error:#}"));
            Ok(only.clone())
        }
        (Err(error), names) => bail!("{error:#}\nChoose one with --target: {}", names.join(", ")),
    }
}

/// Without what speaks for the old cache: its Services' type and annotations, and its alarm's heartbeat.
fn copy(old: &PersistentCache, name: &str, restore: Restore) -> PersistentCache {
    let mut spec = old.spec.clone();
    (spec.paused, spec.service, spec.accept_loss) = (false, None, None);
    spec.bootstrap = Some(Bootstrap { restore: Some(restore), import: None });
    spec.backup.iter_mut().flat_map(|backup| &mut backup.targets).for_each(|target| target.heartbeat = None);
    let mut new = PersistentCache::new(name, spec);
    new.metadata.namespace = old.namespace();
    new
}

/// A deleted cache leaves its claims, and a new one of that name would serve their data in place of the backup's.
async fn check_unused(new: &Cache) -> Result<()> {
    let taken = new.cluster.api::<PersistentCache>().get_opt(&new.name).await.map_err(plainly)?;
    ensure!(taken.is_none(), "there is a cache named {} already; choose another name with --to", new.name);
    let claims = new.cluster.api::<PersistentVolumeClaim>().list(&new.selector()).await.map_err(plainly)?;
    let names: Vec<_> = claims.iter().map(ResourceExt::name_any).collect();
    ensure!(
        names.is_empty(),
        "an earlier cache named {} left the claims {}, and a restore never overwrites; choose another name with --to",
        new.name,
        names.join(", ")
    );
    Ok(())
}

/// Gives the operator's account of what was restored.
async fn wait(new: &Cache, mut progress: Progress) -> Result<String> {
    let mut last_well = Instant::now();
    loop {
        let status = new.current().await?.status.unwrap_or_default();
        let ready = condition(&status.conditions, READY);
        let stage = ready.map_or("waiting for the operator".into(), |it| format!("{}: {}", it.reason, it.message));
        if ready.is_some_and(|ready| ready.status == "True") {
            let Some(restore) = status.last_restore else { return Ok(stage) };
            ensure!(
                restore.cause == "Bootstrap",
                "an earlier cache of this name had this very restore, so this one holds that cache's latest data \
                 instead; delete it, and choose another name with --to"
            );
            return Ok(restore.message);
        }
        if ready.is_none_or(|ready| !["RestoreFailed", "MissingReference"].contains(&ready.reason.as_str())) {
            last_well = Instant::now();
        }
        ensure!(condition(&status.conditions, STALLED).is_none(), "{stage}");
        ensure!(last_well.elapsed() < RETRY_TIMEOUT, "{stage}\nIt keeps trying until it is deleted.");
        let bytes = new.instances().await?.into_iter().find_map(|instance| match instance.sidecar?.restore? {
            RestoreState::Running { bytes_done, bytes_total } => Some((bytes_done, bytes_total)),
            _ => None,
        });
        progress.show(if bytes.is_some() { "Restoring" } else { &stage }, bytes.unwrap_or(UNMEASURED));
        progress.pause().await?;
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_copy_keeps_the_settings_and_takes_nothing_from_the_old_cache() {
        let target = json!({"name": "far", "volume": {"claimName": "b"}, "heartbeat": {"urlSecret": "alarm"}});
        let old = json!({
            "apiVersion": "perdure.dev/v1", "kind": "PersistentCache",
            "metadata": {"name": "old", "namespace": "shop", "labels": {"app.kubernetes.io/instance": "argo"}},
            "spec": {
                "instances": 3, "paused": true, "service": {"type": "LoadBalancer"},
                "backup": {"targets": [target]}, "bootstrap": {"import": {"host": "redis"}},
            },
            "status": {"hasHeldData": true},
        });
        let restore = Restore { target: "far".into(), cache: Some("old".into()), ..Restore::default() };
        let mut new = json!(copy(&serde_json::from_value(old).unwrap(), "new", restore));
        assert_eq!(new["metadata"], json!({"name": "new", "namespace": "shop"}));
        assert!(new["status"].is_null());
        new["spec"].as_object_mut().unwrap().retain(|field, _| !["persistence", "storage"].contains(&field.as_str()));
        let bootstrap = json!({"restore": {"target": "far", "cache": "old", "ifExists": false}});
        let backup = json!({"targets": [{"name": "far", "volume": {"claimName": "b"}}]});
        assert_eq!(new["spec"], json!({"instances": 3, "backup": backup, "bootstrap": bootstrap}));
    }
}
