//! Reads and writes the election's record in the cache's Lease.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::Lease as Object;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::PostParams;
use kube::{Api, ResourceExt};
use perdure_api::contract::role::{FORCE_ANNOTATION, RECORD_ANNOTATION, SWITCH_ANNOTATION};
use perdure_election::timing::{CALL_TIMEOUT, EXPIRY};
use perdure_election::{Lease, LeaseOutcome, Members, Record, Version};

use super::{Shared, fingerprint, lock, member_of};
use crate::inputs::Pod;

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("the API server does not answer")]
    Silent,
    #[error("{1}")]
    Refused(u16, String),
    #[error("{0}")]
    Other(String),
}

/// One call to the API server, within the election's time limit.
pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, ApiError> {
    match tokio::time::timeout(Duration::from_millis(CALL_TIMEOUT), request).await {
        Ok(Ok(answer)) => Ok(answer),
        Ok(Err(kube::Error::Api(status))) => Err(ApiError::Refused(status.code, status.message)),
        Ok(Err(error)) => Err(ApiError::Other(error.to_string())),
        Err(_) => Err(ApiError::Silent),
    }
}

pub struct LeaseClient {
    api: Api<Object>,
    cache: String,
    /// As last seen, so that a write keeps all that is not ours.
    last: Object,
}

impl LeaseClient {
    pub fn new(pod: &Pod, cache: String) -> Self {
        Self { api: Api::namespaced(pod.client.clone(), &pod.namespace), cache, last: Object::default() }
    }

    /// A GET without a resource version is linearizable, which the election depends on. A watch would not do.
    pub async fn read(&mut self) -> Result<Lease, ApiError> {
        self.last = call(self.api.get(&self.cache)).await?;
        Ok(decode(&self.last, &self.cache))
    }

    async fn write(&mut self, version: Version, record: &Record) -> Result<Lease, ApiError> {
        if decode(&self.last, &self.cache).version != version {
            return Err(ApiError::Refused(409, "the Lease has changed".to_owned()));
        }
        let object = encode(&self.last, &self.cache, record, Timestamp::now());
        self.last = call(self.api.replace(&self.cache, &PostParams::default(), &object)).await?;
        Ok(decode(&self.last, &self.cache))
    }

    pub async fn carry_out(&mut self, shared: &Shared, write: Option<(Version, Record)>) -> LeaseOutcome {
        let (party, outcome) = match write {
            Some((version, record)) => ("writing the Lease", self.write(version, &record).await),
            None => ("reading the Lease", self.read().await),
        };
        lock(&shared.notes).lease_is_gone = matches!(outcome, Err(ApiError::Refused(401 | 403 | 404, _)));
        match outcome {
            Ok(lease) => {
                shared.note(party, None);
                if lease.record.is_some_and(|record| record.primary != shared.me && !record.vacant) {
                    shared.note("writing the Lease", None);
                }
                let acquired = self.last.spec.as_ref().and_then(|spec| spec.acquire_time.as_ref());
                lock(&shared.notes).promoted_at = acquired.map(|time| time.0);
                LeaseOutcome::Current(lease)
            }
            Err(ApiError::Refused(409, _)) => LeaseOutcome::Conflict,
            Err(error) => {
                shared.note(party, Some(error.to_string()));
                LeaseOutcome::Failed
            }
        }
    }
}

/// A record that cannot be read is no record, and the election that follows waits for every instance.
fn decode(object: &Object, cache: &str) -> Lease {
    let annotation = |name: &str| object.annotations().get(name).map(String::as_str);
    let identity = format!("{}/{}", object.uid().unwrap_or_default(), object.resource_version().unwrap_or_default());
    let heirs = |pod| if pod == "any" { Members::ALL } else { member_of(cache, pod).into_iter().collect() };
    Lease {
        version: Version(fingerprint(&identity)),
        record: annotation(RECORD_ANNOTATION).and_then(|json| serde_json::from_str(json).ok()),
        switch_to: annotation(SWITCH_ANNOTATION).map(heirs),
        force: annotation(FORCE_ANNOTATION).and_then(|pod| member_of(cache, pod)),
    }
}

fn encode(last: &Object, cache: &str, record: &Record, now: Timestamp) -> Object {
    let is_new_term = decode(last, cache).record.is_none_or(|old| old.term != record.term);
    let mut object = last.clone();
    let annotations = object.annotations_mut();
    let json = serde_json::to_string(record).expect("a record holds only text and numbers");
    annotations.insert(RECORD_ANNOTATION.to_owned(), json);
    if !record.vacant {
        annotations.retain(|name, _| name != SWITCH_ANNOTATION && name != FORCE_ANNOTATION);
    }
    let spec = object.spec.get_or_insert_default();
    spec.holder_identity = (!record.vacant).then(|| format!("{cache}-{}", record.primary.ordinal()));
    spec.lease_duration_seconds = Some((EXPIRY / 1000) as i32);
    spec.lease_transitions = record.term.saturating_sub(1).try_into().ok();
    // Besides telling people, it makes every write a change, and so a new version.
    spec.renew_time = Some(MicroTime(now));
    if is_new_term {
        spec.acquire_time = Some(MicroTime(now));
    }
    object
}

#[cfg(test)]
mod tests {
    use perdure_election::Member;

    use super::*;

    fn object(annotations: &[(&str, &str)]) -> Object {
        let mut object = Object::default();
        object.annotations_mut().extend(annotations.iter().map(|&(name, value)| (name.into(), value.into())));
        object
    }

    #[test]
    fn a_record_of_the_first_format_is_read() {
        let json = r#"{"term":4,"primary":2,"run":7,"vacant":false,"members":[0,1,2],"quorum":true,"inSync":[1],
            "offset":90,"backsUp":1,"failovers":2,"promotion":{"from":0,"cause":"failover","lossless":true,
            "lostBytes":0},"fromALaterRelease":1}"#;
        let record = decode(&object(&[(RECORD_ANNOTATION, json)]), "carts").record.unwrap();
        assert_eq!((record.term, record.primary.ordinal(), record.members), (4, 2, Members::first(3)));
        let beyond = json.replace("[0,1,2]", "[0,1,200]");
        assert_eq!(decode(&object(&[(RECORD_ANNOTATION, &beyond)]), "carts").record, None);
    }

    #[test]
    fn a_users_choice_lasts_until_there_is_a_primary_and_other_annotations_stay() {
        let before = object(&[(FORCE_ANNOTATION, "carts-1"), (SWITCH_ANNOTATION, "other-1"), ("team", "shop")]);
        let write = |vacant| encode(&before, "carts", &Record { vacant, ..Record::default() }, Timestamp::UNIX_EPOCH);
        let waiting = decode(&write(true), "carts");
        assert_eq!((waiting.force, waiting.switch_to), (Member::try_from(1).ok(), Some(Members::NONE)));
        let led = write(false);
        assert_eq!(led.annotations().keys().collect::<Vec<_>>(), [RECORD_ANNOTATION, "team"]);
        assert_eq!(led.spec.unwrap().holder_identity.as_deref(), Some("carts-0"));
    }
}
