//! A manifest file read without a cluster: one `PersistentCache`, and the Secrets beside it.

use std::collections::BTreeMap;

use k8s_openapi::ByteString;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::invalid::{Invalid, unknown_field};
use crate::password::{self, PasswordError};
use crate::{PersistentCache, Platform, ValidCache, schema, validate};

const API_VERSION: &str = "perdure.dev/v1";

/// The keys and values of one Secret.
pub type SecretData = BTreeMap<String, Vec<u8>>;

#[derive(Debug, thiserror::Error)]
pub enum ManifestError {
    #[error("document {document} is not valid YAML: {reason}")]
    Syntax { document: usize, reason: String },
    #[error("expected one PersistentCache, and found {0}")]
    CacheCount(usize),
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("Secret {name}: {field} {expected}")]
    Secret { name: String, field: String, expected: &'static str },
    #[error("spec.auth.passwordSecret: the file has no Secret named {0}; add it as a further document")]
    NoPasswordSecret(String),
    #[error("spec.auth.passwordSecret: Secret {0} {1}")]
    Password(String, PasswordError),
}

/// It has no `Debug`, because it holds secrets.
#[derive(Clone)]
pub struct Manifest {
    pub cache: ValidCache,
    /// By name. A target's Secret need not be among them until that target is used.
    pub secrets: BTreeMap<String, SecretData>,
}

impl Manifest {
    /// Refuses all that a cluster would, but for `volume.path`. Documents of other kinds are passed over.
    pub fn parse(text: &str) -> Result<Self, ManifestError> {
        let mut caches = Vec::new();
        let mut secrets = BTreeMap::new();
        for (index, document) in serde_yaml::Deserializer::from_str(text.trim_start_matches('\u{feff}')).enumerate() {
            let document = to_json(document).map_err(|reason| ManifestError::Syntax { document: index + 1, reason })?;
            // `kubectl get -o yaml` wraps several objects in a List.
            let items = document["items"].as_array().filter(|_| document["kind"] == "List").cloned();
            for object in items.unwrap_or_else(|| vec![document]) {
                match object["kind"].as_str() {
                    Some("PersistentCache") => caches.push(object),
                    Some("Secret") => secrets.extend([read_secret(&object)?]),
                    _ => {}
                }
            }
        }
        let [cache] = <[Value; 1]>::try_from(caches).map_err(|caches| ManifestError::CacheCount(caches.len()))?;
        Ok(Self { cache: validate(&read_cache(cache)?, Platform::Local)?, secrets })
    }

    /// The password from the Secret that `spec.auth.passwordSecret` names; `None` if it names none.
    pub fn password(&self) -> Result<Option<&str>, ManifestError> {
        let Some(name) = &self.cache.password_secret else { return Ok(None) };
        let secret = self.secrets.get(name).ok_or_else(|| ManifestError::NoPasswordSecret(name.clone()))?;
        let value = secret.get(password::KEY).map(Vec::as_slice);
        password::read(value).map(Some).map_err(|error| ManifestError::Password(name.clone(), error))
    }
}

fn to_json(document: serde_yaml::Deserializer<'_>) -> Result<Value, String> {
    let mut yaml = serde_yaml::Value::deserialize(document).map_err(|error| error.to_string())?;
    yaml.apply_merge().map_err(|error| error.to_string())?;
    serde_json::to_value(yaml).map_err(|error| error.to_string())
}

fn read_cache(mut document: Value) -> Result<PersistentCache, Invalid> {
    let mut invalid = Invalid::default();
    if document["apiVersion"] != API_VERSION {
        invalid.add("apiVersion", format!("must be {API_VERSION}"));
    }
    if document["spec"].is_null() {
        invalid.add("spec", "is required; `spec: {}` takes every default");
    }
    for (prefix, object, known) in [("", &document, TOP_FIELDS), ("metadata.", &document["metadata"], METADATA_FIELDS)]
    {
        let known: Vec<_> = known.split(' ').collect();
        for field in keys(object).filter(|key| !known.contains(key)) {
            invalid.add(format!("{prefix}{}", field.escape_debug()), unknown_field(field, &known));
        }
    }
    invalid.or(())?;
    schema::check_spec(&mut document["spec"])?;

    let mut cache = PersistentCache::new("", typed(&mut document, "spec")?);
    cache.metadata = typed::<Option<_>>(&mut document, "metadata")?.unwrap_or_default();
    Ok(cache)
}

const TOP_FIELDS: &str = "apiVersion kind metadata spec status";
const METADATA_FIELDS: &str = "name generateName namespace labels annotations uid resourceVersion generation selfLink \
     creationTimestamp deletionTimestamp deletionGracePeriodSeconds ownerReferences finalizers managedFields";

fn keys(object: &Value) -> impl Iterator<Item = &str> {
    object.as_object().into_iter().flatten().map(|(key, _)| key.as_str())
}

fn typed<T: for<'de> Deserialize<'de>>(document: &mut Value, field: &str) -> Result<T, Invalid> {
    serde_json::from_value(document[field].take()).map_err(|error| {
        let mut invalid = Invalid::default();
        invalid.add(field, error.to_string());
        invalid
    })
}

/// Read field by field, because serde's messages would quote the values.
fn read_secret(document: &Value) -> Result<(String, SecretData), ManifestError> {
    let name = document["metadata"]["name"].as_str().unwrap_or_default().to_owned();
    let refuse = |field, expected| ManifestError::Secret { name: name.clone(), field, expected };
    let mut data = SecretData::new();
    for (key, value) in document["data"].as_object().into_iter().flatten() {
        let bytes = ByteString::deserialize(json!(value.as_str().map(|text| text.replace(['\r', '\n'], ""))));
        data.insert(key.clone(), bytes.map_err(|_| refuse(format!("data.{key}"), "must be base64"))?.0);
    }
    for (key, value) in document["stringData"].as_object().into_iter().flatten() {
        let text = value.as_str().ok_or_else(|| refuse(format!("stringData.{key}"), "must be a string; quote it"))?;
        data.insert(key.clone(), text.into());
    }
    Ok((name, data))
}
