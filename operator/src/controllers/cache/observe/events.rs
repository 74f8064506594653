//! Why a pod was not made. A quota or an admission policy refuses it to the StatefulSet, which tells only its events.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Event;
use kube::ResourceExt;
use kube::api::ListParams;

use crate::context::Context;

/// Call it only while a pod is missing.
pub async fn pod_refusal(set: &StatefulSet, context: &Context) -> Option<String> {
    let of_set = ListParams::default().fields(&format!("involvedObject.uid={}", set.uid()?));
    let listed = context.api::<Event>(&set.namespace()?).list(&of_set).await;
    let listed = listed.inspect_err(|error| tracing::debug!(%error, "cannot read the events of a StatefulSet"));
    latest(&listed.ok()?.items)
}

/// The last refusal, unless a pod has been made since. Times are in seconds, and a retry follows a success at once.
fn latest(events: &[Event]) -> Option<String> {
    let outcomes = events.iter().filter_map(|event| {
        let message = event.message.as_deref()?;
        let cause = match event.reason.as_deref()? {
            "FailedCreate" => Some(message.split_once("failed error: ").map_or(message, |(_, cause)| cause)),
            "SuccessfulCreate" if !message.contains(" Claim ") => None,
            _ => return None,
        };
        Some((event.last_timestamp.as_ref()?.0, cause))
    });
    outcomes.max()?.1.map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::controllers::cache::fixtures::at;

    fn event(time: &str, reason: &str, message: &str) -> Event {
        serde_json::from_value(json!({"metadata": {}, "involvedObject": {}, "lastTimestamp": at(time), "reason": reason, "message": message}))
            .unwrap()
    }

    #[test]
    fn a_refusal_stands_until_a_pod_is_made() {
        let mut events = vec![
            event("09:00:00", "FailedCreate", "Create Pod carts-0 in StatefulSet carts failed error: old"),
            event("09:00:05", "FailedCreate", "Create Pod carts-0 in StatefulSet carts failed error: over quota"),
            event("09:00:06", "SuccessfulCreate", "Create Claim data-carts-0 Pod carts-0 in StatefulSet carts success"),
        ];
        assert_eq!(latest(&events).as_deref(), Some("over quota"));
        events.push(event("09:00:07", "SuccessfulCreate", "Create Pod carts-0 in StatefulSet carts successful"));
        assert_eq!(latest(&events), None);
    }
}
