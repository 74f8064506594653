//! The StatefulSet. All but its replicas, template and policies is immutable, and must stay so across our versions.

use k8s_openapi::api::apps::v1::{
    StatefulSet, StatefulSetPersistentVolumeClaimRetentionPolicy, StatefulSetSpec, StatefulSetUpdateStrategy,
};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PersistentVolumeClaimSpec, PersistentVolumeClaimStatus};
use kube::ResourceExt;
use kube::api::ObjectMeta;
use perdure_api::ValidCache;

use super::inputs::ClusterState;
use super::metadata::{instance_selector, non_empty, owned};
use super::{instance, resources};
use crate::controllers::cache::observe::claims::requested;
use crate::names;

pub fn instances(cache: &ValidCache, state: &ClusterState<'_>) -> StatefulSet {
    let name = &cache.settings.cache.name;
    let spec = StatefulSetSpec {
        replicas: Some(state.replicas.cast_signed()),
        service_name: Some(names::headless_service(name)),
        selector: instance_selector(cache),
        pod_management_policy: Some("Parallel".into()),
        update_strategy: Some(StatefulSetUpdateStrategy { type_: Some("OnDelete".into()), rolling_update: None }),
        persistent_volume_claim_retention_policy: Some(StatefulSetPersistentVolumeClaimRetentionPolicy {
            when_deleted: Some("Retain".into()),
            when_scaled: Some("Retain".into()),
        }),
        template: instance::template(cache, state),
        volume_claim_templates: Some(vec![claim(cache, state)]),
        ..Default::default()
    };
    StatefulSet { metadata: owned(cache, name), spec: Some(spec), status: None }
}

/// The list is replaced as a whole, so it spells out the defaults; otherwise each apply would count as a change.
fn claim(cache: &ValidCache, state: &ClusterState<'_>) -> PersistentVolumeClaim {
    let (storage, running) = (&cache.storage, state.claim_template);
    let size = running.and_then(requested).cloned().unwrap_or_else(|| cache.volume_size.quantity());
    PersistentVolumeClaim {
        metadata: ObjectMeta {
            name: Some(instance::DATA_VOLUME.into()),
            labels: non_empty(running.map_or(&storage.labels, ResourceExt::labels).clone()),
            annotations: non_empty(running.map_or(&storage.annotations, ResourceExt::annotations).clone()),
            ..Default::default()
        },
        spec: Some(PersistentVolumeClaimSpec {
            access_modes: Some(vec!["ReadWriteOnce".into()]),
            volume_mode: Some("Filesystem".into()),
            storage_class_name: storage.storage_class_name.clone(),
            resources: Some(resources::storage(size)),
            ..Default::default()
        }),
        status: Some(PersistentVolumeClaimStatus { phase: Some("Pending".into()), ..Default::default() }),
    }
}
