//! The Secret for clients, and the one for the sidecar's control routes, which clients must not be handed.

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use perdure_api::contract::pod::service_host;
use perdure_api::{ValidCache, password};
use serde_json::json;

use super::{Child, Credentials};
use crate::cache::claims::DataClaim;
use crate::names;

/// `None` if the user's own Secret has this very name: pods then mount it as it is. A generated password lasts as long
/// as the data, so that clients still have the right one when a cache is deleted and applied again.
pub fn auth(cache: &ValidCache, credentials: &Credentials, claims: &[DataClaim]) -> Option<Child<Secret>> {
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
    let data = json!({
        password::KEY: bytes(&credentials.password),
        "host": bytes(&host),
        "port": bytes(&port.to_string()),
        "uri": bytes(&uri),
    });
    let is_generated = cache.password_secret.is_none() && !cache.settings.passwordless;
    Some(Child::new(cache, &name, json!({"data": data})).also_owned_by(if is_generated { claims } else { &[] }))
}

pub fn control(cache: &ValidCache, credentials: &Credentials) -> Child<Secret> {
    let body = json!({"data": {names::TOKEN_KEY: bytes(&credentials.token)}});
    Child::new(cache, &names::control_secret(&cache.settings.cache.name), body)
}

fn bytes(text: &str) -> ByteString {
    ByteString(text.into())
}

fn percent_encoded(text: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    text.bytes()
        .map(|byte| if is_plain(byte) { char::from(byte).to_string() } else { format!("%{byte:02X}") })
        .collect()
}
