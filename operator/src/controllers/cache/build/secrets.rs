//! The Secret for clients, and the one for the sidecar's control routes, which clients must not be handed.

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Secret};
use kube::ResourceExt;
use perdure_api::contract::pod::service_host;
use perdure_api::{ValidCache, password};

use super::inputs::Credentials;
use super::metadata::{owned, owner_reference};
use crate::controllers::cache::observe::DataClaim;
use crate::names;

/// `None` if the user's own Secret has this very name: pods then mount it as it is. A generated password lasts as long
/// as the data, so that clients still have the right one when a cache is deleted and applied again.
pub fn auth(cache: &ValidCache, credentials: &Credentials, claims: &[DataClaim]) -> Option<Secret> {
    let identity = &cache.settings.cache;
    let name = names::auth_secret(&identity.name);
    if cache.password_secret.as_ref() == Some(&name) {
        return None;
    }
    let host = service_host(&identity.namespace, &identity.name);
    let scheme = if cache.settings.tls.is_some() { "rediss" } else { "redis" };
    let login = match credentials.password.as_str() {
        "" => String::new(),
        // redis-cli takes an empty user name literally, so the URI names the default user.
        password => format!("default:{}@", percent_encoded(password)),
    };
    let port = cache.service.client_port();
    let uri = format!("{scheme}://{login}{host}:{port}");
    let data = [(password::KEY, &credentials.password), ("host", &host), ("port", &port.to_string()), ("uri", &uri)];
    let mut secret = secret(cache, &name, &data);
    let is_generated = cache.password_secret.is_none() && !cache.settings.passwordless;
    if is_generated {
        // Kubernetes removes an object only once all of its owners are gone.
        let claims = claims.iter().map(DataClaim::object);
        let owners = claims.map(|claim| owner_reference::<PersistentVolumeClaim>(claim.name_any(), claim.uid()));
        secret.owner_references_mut().extend(owners);
    }
    Some(secret)
}

pub fn control(cache: &ValidCache, credentials: &Credentials) -> Secret {
    secret(cache, &names::control_secret(&cache.settings.cache.name), &[(names::TOKEN_KEY, &credentials.token)])
}

fn secret(cache: &ValidCache, name: &str, data: &[(&str, &String)]) -> Secret {
    let data = data.iter().map(|(key, text)| (key.to_string(), ByteString(text.as_bytes().into())));
    Secret { metadata: owned(cache, name), data: Some(data.collect()), ..Default::default() }
}

fn percent_encoded(text: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    text.bytes()
        .map(|byte| if is_plain(byte) { char::from(byte).to_string() } else { format!("%{byte:02X}") })
        .collect()
}
