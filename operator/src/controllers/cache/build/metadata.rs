//! The metadata that every object of a cache has, and the selector of its instances.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta, OwnerReference};
use kube::Resource;
use perdure_api::{PersistentCache, ValidCache};

use crate::names;

/// For an object that is labelled as the cache's and owned by it.
pub fn owned(cache: &ValidCache, name: &str) -> ObjectMeta {
    let owner = &cache.settings.cache;
    let reference = owner_reference::<PersistentCache>(owner.name.clone(), owner.uid.clone());
    ObjectMeta {
        name: Some(name.into()),
        namespace: Some(owner.namespace.clone()),
        labels: Some(names::labels(&owner.name)),
        owner_references: Some(vec![OwnerReference { controller: Some(true), ..reference }]),
        ..Default::default()
    }
}

pub fn owner_reference<K: Resource<DynamicType = ()>>(name: String, uid: Option<String>) -> OwnerReference {
    let (api_version, kind) = (K::api_version(&()).into(), K::kind(&()).into());
    OwnerReference { api_version, kind, name, uid: uid.unwrap_or_default(), ..Default::default() }
}

/// The labels that select the cache's server pods, whatever their role.
pub fn instance_labels(cache: &ValidCache) -> BTreeMap<String, String> {
    map([(names::CACHE_LABEL, &cache.settings.cache.name), (names::COMPONENT_LABEL, "server")])
}

pub fn instance_selector(cache: &ValidCache) -> LabelSelector {
    LabelSelector { match_labels: Some(instance_labels(cache)), match_expressions: None }
}

pub fn map<const N: usize>(entries: [(&str, &str); N]) -> BTreeMap<String, String> {
    entries.map(|(key, value)| (key.to_owned(), value.to_owned())).into()
}

/// An empty list or map is left out: to apply it would be to own the field.
pub fn non_empty<T: Default + PartialEq>(collection: T) -> Option<T> {
    (collection != T::default()).then_some(collection)
}
