//! What the reconcilers share, and the two ways in which they speak to users: status and events.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Instant;

use kube::api::{Patch, PatchParams};
use kube::runtime::controller::Action;
use kube::runtime::events::{Event, EventType, Recorder};
use kube::{Api, Client, Resource, ResourceExt};
use serde::Serialize;
use serde_json::json;

use crate::backoff::Backoff;
use crate::conditions::shorten;
use crate::informers::{Informers, Namespaced};
use crate::names;
use perdure_api::contract::client::Sidecars;

pub struct Context {
    client: Client,
    image: String,
    informers: Informers,
    sidecars: Sidecars,
    recorder: Recorder,
    backoff: Backoff,
}

impl Context {
    pub fn new(client: Client, image: String, informers: Informers) -> Self {
        let recorder = Recorder::new(client.clone(), names::MANAGER.into());
        Self { client, image, informers, sidecars: Sidecars::new(0), recorder, backoff: Backoff::default() }
    }

    /// The image of new pods.
    pub fn image(&self) -> &str {
        &self.image
    }

    pub fn informers(&self) -> &Informers {
        &self.informers
    }

    pub fn sidecars(&self) -> &Sidecars {
        &self.sidecars
    }

    pub fn cluster_api<K: Resource<DynamicType = ()>>(&self) -> Api<K> {
        Api::all(self.client.clone())
    }

    pub fn api<K: Namespaced>(&self, namespace: &str) -> Api<K> {
        Api::namespaced(self.client.clone(), namespace)
    }

    /// For a pass in which a call to the API server failed.
    pub fn back_off(&self, object: &impl Resource) -> Action {
        Action::requeue(self.backoff.delay(object.uid().unwrap_or_default(), Instant::now()))
    }

    /// Fails with a conflict if `object` is stale, so that no transition is reported twice.
    pub async fn write_status<K: Namespaced>(&self, object: &K, status: &impl Serialize) -> kube::Result<()> {
        let patch = json!({
            "apiVersion": K::api_version(&()),
            "kind": K::kind(&()),
            "metadata": {"resourceVersion": object.resource_version()},
            "status": status,
        });
        let api = self.api::<K>(&object.namespace().unwrap_or_default());
        let params = PatchParams::apply(names::MANAGER).force();
        api.patch_status(&object.name_any(), &params, &Patch::Apply(patch)).await.map(drop)
    }

    /// Events are a courtesy: one that cannot be stored is only logged.
    pub async fn publish(&self, object: &impl Resource<DynamicType = ()>, type_: EventType, reason: &str, note: &str) {
        let (namespace, name) = (object.namespace(), object.name_any());
        tracing::info!(namespace, name, reason, "{note}");
        let event = Event {
            type_,
            reason: reason.into(),
            note: Some(shorten(note)),
            // The recorder counts events with one reason and action as repeats, and keeps only the first one's note.
            action: format!("Reconcile-{:08x}", BuildHasherDefault::<DefaultHasher>::new().hash_one(note) >> 32),
            secondary: None,
        };
        if let Err(error) = self.recorder.publish(&event, &object.object_ref(&())).await {
            tracing::debug!(namespace, name, %error, "cannot store an event");
        }
    }

    /// For an object that our types cannot read, which a CRD of another version can let in.
    pub async fn skip_unreadable(&self, object: &impl Resource<DynamicType = ()>, error: &str) -> Action {
        self.publish(object, EventType::Warning, "Unreadable", &format!("this operator cannot read it: {error}")).await;
        Action::await_change()
    }
}
