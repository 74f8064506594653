//! Calls a target's heartbeat URL after each verified backup, so that an outside service can notice their absence.

use std::error::Error as _;
use std::sync::Arc;
use std::time::Duration;

use perdure_api::contract::settings::URL_KEY;
use perdure_restore::targets::Resolver;
use perdure_runtime::Backoff;
use tokio::sync::watch;
use tokio::time::sleep;
use tracing::warn;

use super::context::TargetContext;

const TIMEOUT: Duration = Duration::from_secs(10);
/// A call that came much later would vouch for a backup that is no longer fresh.
const TRIES: usize = 5;

pub async fn run(context: Arc<TargetContext>, mut backed_up: watch::Receiver<()>) {
    while backed_up.changed().await.is_ok() {
        let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));
        for attempt in 0..TRIES {
            if attempt > 0 {
                sleep(backoff.pause()).await;
            }
            backed_up.mark_unchanged();
            let error = call_for(&context).await.err();
            context.state.send_modify(|state| state.heartbeat_error.clone_from(&error));
            let Some(error) = error else { break };
            warn!("target {}: {error}", context.name());
        }
    }
}

async fn call_for(context: &TargetContext) -> Result<(), String> {
    let Some(name) = context.target().and_then(|target| target.heartbeat_secret) else { return Ok(()) };
    let resolver = context.inputs.borrow().resolver.clone();
    call(&name, &*resolver).await
}

/// Calls the URL in the Secret of this name, once. The URL is a secret, so no error holds it.
pub async fn call(name: &str, resolver: &dyn Resolver) -> Result<(), String> {
    let secret = resolver.secret(name).await.map_err(|error| error.to_string())?;
    let url = secret.get(URL_KEY).and_then(|url| reqwest::Url::parse(str::from_utf8(url).ok()?.trim()).ok());
    let url = url.filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or_else(|| format!("Secret {name} needs the key {URL_KEY}, with an http or https URL"))?;
    let client = reqwest::Client::builder().timeout(TIMEOUT).build().map_err(describe)?;
    match client.get(url).send().await.map_err(describe)?.status() {
        status if status.is_success() => Ok(()),
        status => Err(format!("the heartbeat URL answered {status}")),
    }
}

fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let cause = std::iter::successors(error.source(), |&cause| cause.source()).last();
    format!("cannot call the heartbeat URL: {}", cause.unwrap_or(&error))
}
