//! What was last applied, so that an object that is as we left it costs no request.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};

use kube::core::DeserializeGuard;
use kube::runtime::reflector::Store;
use perdure_api::PersistentCache;
use perdure_api::contract::settings::Identity;
use serde_json::Value;

use crate::informers::CacheRef;

/// For each object, a digest of what we last applied and of the version that resulted. While both stand, applying
/// again would change nothing. It starts empty, which costs one such apply for each object.
pub struct LastApplied {
    digests: Mutex<HashMap<CacheRef, HashMap<String, u64>>>,
    hasher: RandomState,
    caches: Store<DeserializeGuard<PersistentCache>>,
}

impl LastApplied {
    pub fn new(caches: Store<DeserializeGuard<PersistentCache>>) -> Self {
        Self { digests: Mutex::default(), hasher: RandomState::new(), caches }
    }

    pub fn is_current(&self, owner: &Identity, key: &str, body: &Value, version: Option<String>) -> bool {
        self.lock().get(&cache_ref(owner)).and_then(|objects| objects.get(key))
            == Some(&self.hasher.hash_one((body, version)))
    }

    pub fn record(&self, owner: &Identity, key: String, body: &Value, version: Option<String>) {
        let (mut digests, owner) = (self.lock(), cache_ref(owner));
        if !digests.contains_key(&owner) {
            // Deleted caches are forgotten whenever a new one comes, which bounds the map.
            digests.retain(|known, _| self.caches.get(known).is_some());
        }
        digests.entry(owner).or_default().insert(key, self.hasher.hash_one((body, version)));
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<CacheRef, HashMap<String, u64>>> {
        self.digests.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn cache_ref(cache: &Identity) -> CacheRef {
    CacheRef::new(&cache.name).within(&cache.namespace)
}
