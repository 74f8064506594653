//! A cache's claims: those that hold its data, the StatefulSet's template for them, and those of its targets.

use std::sync::Arc;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::ResourceExt;
use perdure_api::ValidCache;
use perdure_api::contract::role::MAX_INSTANCES;
use perdure_api::contract::settings::{Identity, Location};
use perdure_api::quantity::Size;

use crate::context::Context;
use crate::names;

/// The scheduler's word on where a volume was made.
const SELECTED_NODE: &str = "volume.kubernetes.io/selected-node";

/// The claim that holds the data of the pod with this ordinal, whether or not that pod exists.
pub struct DataClaim {
    ordinal: u32,
    object: Arc<PersistentVolumeClaim>,
}

impl DataClaim {
    pub fn new(ordinal: u32, object: Arc<PersistentVolumeClaim>) -> Self {
        Self { ordinal, object }
    }

    pub fn ordinal(&self) -> u32 {
        self.ordinal
    }

    pub fn object(&self) -> &PersistentVolumeClaim {
        &self.object
    }

    /// Where it was last used.
    pub fn node(&self) -> Option<&str> {
        let annotations = self.object.annotations();
        annotations.get(names::NODE_ANNOTATION).or(annotations.get(SELECTED_NODE)).map(String::as_str)
    }
}

/// Without those that are being deleted.
pub fn data_claims(cache: &Identity, context: &Context) -> Vec<DataClaim> {
    let find = |ordinal| {
        let object =
            context.informers().claims.get(&cache.namespace, &names::data_claim(&names::pod(&cache.name, ordinal)))?;
        object.metadata.deletion_timestamp.is_none().then_some(DataClaim::new(ordinal, object))
    };
    (0..MAX_INSTANCES).filter_map(find).collect()
}

/// A target's claim that several instances share, and that only one node can mount.
pub async fn single_node_target(cache: &ValidCache, context: &Context) -> Option<String> {
    let (settings, mut found) = (&cache.settings, None);
    for target in settings.targets.iter().filter(|_| settings.replication.instances > 1) {
        let Location::Claim { claim_name } = &target.location else { continue };
        let Ok(claim) = context.api::<PersistentVolumeClaim>(&settings.cache.namespace).get(claim_name).await else {
            continue;
        };
        if !claim.spec.and_then(|spec| spec.access_modes).unwrap_or_default().iter().any(|it| it == "ReadWriteMany") {
            found.get_or_insert_with(|| claim_name.clone());
        }
    }
    found
}

pub async fn of_pod(namespace: &str, pod: &str, context: &Context) -> Option<PersistentVolumeClaim> {
    let name = names::data_claim(pod);
    match context.informers().claims.get(namespace, &name) {
        Some(ours) => Some(PersistentVolumeClaim::clone(&ours)),
        // One that the user made ahead has no label.
        None => context.api(namespace).get_opt(&name).await.ok().flatten(),
    }
}

/// A StatefulSet's template for claims.
pub fn template(set: &StatefulSet) -> Option<&PersistentVolumeClaim> {
    set.spec.as_ref()?.volume_claim_templates.as_ref()?.first()
}

pub fn requested(claim: &PersistentVolumeClaim) -> Option<&Quantity> {
    claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage")
}

/// Kubernetes writes a size that is no whole number of bytes, such as 1.1Gi, in thousandths.
pub fn bytes_of(Quantity(text): &Quantity) -> Option<u64> {
    match text.strip_suffix('m') {
        Some(thousandths) => thousandths.parse::<u64>().ok().map(|number| number.div_ceil(1000)),
        None => Size::from(text.as_str()).bytes(),
    }
}
