//! Checks the labels and annotations that users add to pods, Services and claims.

use std::collections::BTreeMap;

use crate::cache::rules::{OWNED_KEY_RULE, OWNED_KEYS, OWNED_PREFIX};
use crate::cache::{PodSettings, Service, Storage};
use crate::invalid::Invalid;
use crate::schema::matches;

const KEY: &str = "^([a-z0-9]([-a-z0-9.]{0,251}[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$";
const LABEL_VALUE: &str = "^([A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)?$";

pub(super) fn check(service: &Service, pod: &PodSettings, storage: &Storage, invalid: &mut Invalid) {
    for (path, labels, annotations) in [
        ("spec.service", &service.labels, &service.annotations),
        ("spec.pod", &pod.labels, &pod.annotations),
        ("spec.storage", &storage.labels, &storage.annotations),
    ] {
        check_keys(annotations, &format!("{path}.annotations"), invalid);
        check_keys(labels, &format!("{path}.labels"), invalid);
        for (key, _) in labels.iter().filter(|(_, value)| !matches(LABEL_VALUE, value)) {
            let rule = "must be at most 63 letters, digits, '-', '_' and '.', with a letter or a digit at each end";
            invalid.add(format!("{path}.labels.{}", key.escape_debug()), rule);
        }
    }
}

fn check_keys(map: &BTreeMap<String, String>, path: &str, invalid: &mut Invalid) {
    if map.keys().any(|key| key.starts_with(OWNED_PREFIX) || OWNED_KEYS.contains(&key.as_str())) {
        invalid.add(path, OWNED_KEY_RULE);
    }
    for key in map.keys().filter(|key| !matches(KEY, key)) {
        invalid.add(format!("{path}.{}", key.escape_debug()), "is not a valid key");
    }
}
