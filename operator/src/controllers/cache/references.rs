//! Reads what a spec refers to, the credentials that earlier passes generated, and what the namespace prescribes.

use k8s_openapi::api::core::v1::{Namespace, PersistentVolumeClaim, Secret, ServiceAccount};
use kube::ResourceExt;
use perdure_api::contract::settings::{Identity, Location};
use perdure_api::{ValidCache, password};

use super::blocked::Blocked;
use super::build::Credentials;
use crate::context::Context;
use crate::informers::Namespaced;
use crate::names;

/// A target's Secret is not read here: without it only that target fails, and the sidecar says so.
pub async fn read(cache: &ValidCache, context: &Context) -> Result<Credentials, Blocked> {
    let identity @ Identity { namespace, name, .. } = &cache.settings.cache;
    check_existence(cache, context).await?;
    let password = match &cache.password_secret {
        _ if cache.settings.passwordless => String::new(),
        Some(own) => {
            let secret = fetch(namespace, own, context).await?.ok_or_else(|| Blocked::MissingReference {
                field: "spec.auth.passwordSecret".into(),
                kind: "Secret".into(),
                name: own.clone(),
            })?;
            text(own, &secret, password::KEY)?
        }
        None => kept_or_generated(identity, &names::auth_secret(name), password::KEY, context).await?,
    };
    let token = kept_or_generated(identity, &names::control_secret(name), names::TOKEN_KEY, context).await?;
    Ok(Credentials { password, token })
}

/// A pod that lacks one of these never starts or never serves, so a running one must not be told to do without.
async fn check_existence(cache: &ValidCache, context: &Context) -> Result<(), Blocked> {
    let settings = &cache.settings;
    let namespace = &settings.cache.namespace;
    for (index, target) in settings.targets.iter().enumerate() {
        let Location::Claim { claim_name } = &target.location else { continue };
        let field = format!("spec.backup.targets[{index}].volume.claimName");
        require::<PersistentVolumeClaim>(namespace, claim_name, &field, context).await?;
    }
    if let Some(name) = &cache.pod.service_account_name {
        require::<ServiceAccount>(namespace, name, "spec.pod.serviceAccountName", context).await?;
    }
    if let Some(tls) = &settings.tls {
        require::<Secret>(namespace, &tls.secret, "spec.tls.secret", context).await?;
    }
    for (index, user) in settings.users.iter().enumerate() {
        let field = format!("spec.auth.users[{index}].passwordSecret");
        require::<Secret>(namespace, &user.password_secret, &field, context).await?;
    }
    Ok(())
}

async fn require<K: Namespaced>(namespace: &str, name: &str, field: &str, context: &Context) -> Result<(), Blocked> {
    match context.api::<K>(namespace).get_metadata_opt(name).await {
        Ok(Some(found)) if found.metadata.deletion_timestamp.is_none() => Ok(()),
        Ok(_) => Err(Blocked::MissingReference { field: field.into(), kind: K::kind(&()).into(), name: name.into() }),
        Err(error) => Err(Blocked::api::<K>("read", name, error)),
    }
}

/// Only the API server's own word that there is no value leads to a new one, never our copy's. A password is empty for
/// as long as the cache has had none.
async fn kept_or_generated(cache: &Identity, name: &str, key: &str, context: &Context) -> Result<String, Blocked> {
    let is_empty =
        |secret: &Secret| secret.data.as_ref().and_then(|data| data.get(key)).is_some_and(|it| it.0.is_empty());
    let found = match context.informers().secrets.get(&cache.namespace, name).filter(|ours| !is_empty(ours)) {
        Some(ours) => Some(Secret::clone(&ours)),
        None => fetch(&cache.namespace, name, context).await?,
    };
    if let Some(secret) = found {
        if names::cache_of(&secret.metadata).is_none() {
            return Err(Blocked::NameTaken { kind: "Secret".into(), name: name.to_owned() });
        }
        Blocked::unless_leftover::<Secret>(&secret.metadata, cache)?;
        if !is_empty(&secret) {
            return text(name, &secret, key);
        }
    }
    let mut bytes = [0; 24];
    getrandom::fill(&mut bytes).map_err(Blocked::Random)?;
    Ok(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
}

/// OpenShift gives each namespace ranges of ids, and refuses a pod that asks for others. This is the group that it
/// would choose for the volumes. It is read on every pass, because the template must be right before a pod is missing.
pub async fn assigned_group(cache: &ValidCache, context: &Context) -> Result<Option<i64>, Blocked> {
    let name = &cache.settings.cache.namespace;
    let found = context.cluster_api::<Namespace>().get_metadata(name).await;
    let namespace = found.map_err(|error| Blocked::api::<Namespace>("read", name, error))?;
    let keys = ["openshift.io/sa.scc.supplemental-groups", "openshift.io/sa.scc.uid-range"];
    // As in 1000680000/10000 or 1000680000-1000689999.
    Ok(keys.iter().find_map(|key| namespace.annotations().get(*key)?.split(['/', '-']).next()?.parse().ok()))
}

async fn fetch(namespace: &str, name: &str, context: &Context) -> Result<Option<Secret>, Blocked> {
    context.api(namespace).get_opt(name).await.map_err(|error| Blocked::api::<Secret>("read", name, error))
}

fn text(name: &str, secret: &Secret, key: &str) -> Result<String, Blocked> {
    let value = secret.data.as_ref().and_then(|data| data.get(key)).map(|value| value.0.as_slice());
    password::read(value).map(str::to_owned).map_err(|error| Blocked::Password(name.to_owned(), error))
}
