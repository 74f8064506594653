//! Reads what a spec refers to, and the credentials that earlier passes generated.

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Secret};
use perdure_api::contract::settings::Location;
use perdure_api::{ValidCache, password};

use super::blocked::Blocked;
use super::build::Credentials;
use crate::context::Context;
use crate::names;

/// A target's Secret is not read here: without it only that target fails, and the sidecar says so.
pub async fn read(cache: &ValidCache, context: &Context) -> Result<Credentials, Blocked> {
    let (namespace, name) = (&cache.settings.cache.namespace, &cache.settings.cache.name);
    check_claims(cache, context).await?;
    let password = match &cache.password_secret {
        Some(own) => {
            let secret = secret(namespace, own, context).await?.ok_or_else(|| Blocked::MissingReference {
                field: "spec.auth.passwordSecret".into(),
                kind: "Secret",
                name: own.clone(),
            })?;
            text(own, &secret, password::KEY)?
        }
        None => kept_or_generated(namespace, &names::auth_secret(name), password::KEY, context).await?,
    };
    let token = kept_or_generated(namespace, &names::control_secret(name), names::TOKEN_KEY, context).await?;
    Ok(Credentials { password, token })
}

/// A pod that names a missing claim never starts, so the running one must not be replaced by it.
async fn check_claims(cache: &ValidCache, context: &Context) -> Result<(), Blocked> {
    let claims = context.api::<PersistentVolumeClaim>(&cache.settings.cache.namespace);
    for (index, target) in cache.settings.targets.iter().enumerate() {
        let Location::Claim { claim_name: name } = &target.location else { continue };
        let found = claims.get_opt(name).await.map_err(|e| Blocked::api::<PersistentVolumeClaim>("read", name, e))?;
        if found.is_none_or(|claim| claim.metadata.deletion_timestamp.is_some()) {
            let field = format!("spec.backup.targets[{index}].volume.claimName");
            return Err(Blocked::MissingReference { field, kind: "PersistentVolumeClaim", name: name.clone() });
        }
    }
    Ok(())
}

/// Only the API server's own word that there is no such Secret leads to a new value, never our copy's.
async fn kept_or_generated(namespace: &str, name: &str, key: &str, context: &Context) -> Result<String, Blocked> {
    match secret(namespace, name, context).await? {
        Some(secret) if names::cache_of(&secret.metadata).is_some() => text(name, &secret, key),
        Some(_) => Err(Blocked::NameTaken { kind: "Secret".into(), name: name.to_owned() }),
        None => {
            let mut bytes = [0; 24];
            getrandom::fill(&mut bytes).map_err(Blocked::Random)?;
            Ok(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
        }
    }
}

async fn secret(namespace: &str, name: &str, context: &Context) -> Result<Option<Secret>, Blocked> {
    match context.watched.secrets.get(namespace, name) {
        Some(ours) => Ok(Some(Secret::clone(&ours))),
        None => context.api(namespace).get_opt(name).await.map_err(|error| Blocked::api::<Secret>("read", name, error)),
    }
}

fn text(name: &str, secret: &Secret, key: &str) -> Result<String, Blocked> {
    let value = secret.data.as_ref().and_then(|data| data.get(key)).map(|value| value.0.as_slice());
    password::read(value).map(str::to_owned).map_err(|error| Blocked::Password(name.to_owned(), error))
}
