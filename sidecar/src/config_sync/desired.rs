//! Joins the inputs with the Secrets that the server is set up from, and keeps them fresh.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::future::join_all;
use perdure_api::SecretData;
use perdure_runtime::Backoff;
use tokio::sync::watch;

use crate::inputs::Inputs;

const POLL: Duration = Duration::from_secs(5);
/// The right to read a Secret may come a moment after the settings that name it.
const RETRY: Duration = Duration::from_secs(1);

/// All that the server should be. No `Debug`: it holds secrets.
#[derive(Clone)]
pub struct DesiredConfig {
    pub inputs: Inputs,
    secrets: BTreeMap<String, Result<SecretData, String>>,
}

impl DesiredConfig {
    /// The Secret of the password, of a user or of the certificate.
    pub fn secret(&self, name: &str) -> Result<&SecretData, String> {
        self.secrets.get(name).ok_or_else(|| format!("Secret {name} was not read"))?.as_ref().map_err(String::clone)
    }

    async fn read(inputs: Inputs) -> Self {
        let settings = &inputs.settings;
        let names: BTreeSet<_> = (settings.users.iter().map(|user| user.password_secret.clone()))
            .chain(settings.password_secret.clone())
            .chain(settings.tls.iter().map(|tls| tls.secret.clone()))
            .collect();
        let contents = join_all(names.iter().map(|name| inputs.resolver.secret(name))).await;
        let contents = contents.into_iter().map(|content| content.map_err(|error| error.to_string()));
        Self { secrets: names.into_iter().zip(contents).collect(), inputs }
    }
}

pub async fn follow(mut inputs: watch::Receiver<Inputs>) -> watch::Receiver<DesiredConfig> {
    let current = inputs.borrow_and_update().clone();
    let (sender, receiver) = watch::channel(DesiredConfig::read(current).await);
    tokio::spawn(async move {
        let mut backoff = Backoff::new(RETRY, 2 * POLL);
        loop {
            let pause = if sender.borrow().secrets.values().all(Result::is_ok) {
                backoff.reset();
                POLL
            } else {
                backoff.pause()
            };
            tokio::select! {
                () = tokio::time::sleep(pause) => {}
                Ok(()) = inputs.changed() => {}
            }
            let current = inputs.borrow_and_update().clone();
            sender.send_replace(DesiredConfig::read(current).await);
        }
    });
    receiver
}
