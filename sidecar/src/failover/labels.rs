//! Keeps the pods' labels true, so that the Services follow the primary with or without the operator.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{Patch, PatchParams};
use kube::{Api, ResourceExt};
use perdure_api::contract::role::{PRIMARY, READS_LABEL, REPLICA, ROLE_LABEL};
use perdure_election::{Member, Members};
use perdure_runtime::Backoff;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::Shared;
use super::lease::{ApiError, LeaseClient, call};

/// kube-proxy acts on one change at once, and on the next up to a second later. So the new primary's label goes first,
/// and every other change waits this long.
const DEFERENCE: Duration = Duration::from_millis(1500);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const RECHECK: Duration = Duration::from_secs(5);
const RECHECK_WHEN_SOLE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Labels {
    pub primary: bool,
    pub reads: bool,
    /// The pods that a primary takes its label from.
    pub others: Members,
}

impl Labels {
    pub const SOLE: Self = Self { primary: true, reads: true, others: Members::NONE };
}

struct Labeller {
    shared: Arc<Shared>,
    pods: Api<Pod>,
    lease: LeaseClient,
}

pub async fn keep(shared: Arc<Shared>) {
    let Some(pod) = &shared.site.pod else { return };
    let (pods, lease) =
        (Api::namespaced(pod.client.clone(), &pod.namespace), LeaseClient::new(pod, shared.cache_name()));
    let mut desired = shared.labels.subscribe();
    let mut labeller = Labeller { shared, pods, lease };
    loop {
        let leads = is_primary(&desired.borrow_and_update());
        let mut turns = desired.clone();
        tokio::select! {
            () = labeller.hold(&mut desired) => {}
            _ = turns.wait_for(|wish| is_primary(wish) != leads) => {}
        }
    }
}

fn is_primary(wish: &Option<Labels>) -> bool {
    wish.is_some_and(|labels| labels.primary)
}

fn label<'a>(pod: &'a Pod, name: &str) -> Option<&'a str> {
    pod.labels().get(name).map(String::as_str)
}

impl Labeller {
    /// For as long as this pod stays primary, or stays something else.
    async fn hold(&mut self, desired: &mut watch::Receiver<Option<Labels>>) {
        let first = *desired.borrow();
        let mut backoff = Backoff::new(FIRST_PAUSE, RECHECK);
        if let Some(labels) = first.filter(|labels| labels.primary) {
            while !self.report(labels, false).await {
                sleep(backoff.pause()).await;
            }
        }
        loop {
            sleep(DEFERENCE).await;
            let wish = *desired.borrow_and_update();
            if let Some(labels) = wish
                && !self.report(labels, true).await
            {
                sleep(backoff.pause()).await;
                continue;
            }
            backoff.reset();
            let _ =
                timeout(if wish == Some(Labels::SOLE) { RECHECK_WHEN_SOLE } else { RECHECK }, desired.changed()).await;
        }
    }

    async fn report(&mut self, labels: Labels, with_reads: bool) -> bool {
        let outcome = self.apply(labels, with_reads || labels == Labels::SOLE).await;
        if !matches!(outcome, Err(ApiError::Refused(409, _))) {
            self.shared.note("labelling the pods", outcome.as_ref().err().map(ApiError::to_string));
        }
        outcome.is_ok()
    }

    /// A primary that has been frozen does not know that it is one no more. So it reads the pods, then asks the Lease,
    /// and then changes only pods that are as it read them.
    async fn apply(&mut self, labels: Labels, with_reads: bool) -> Result<(), ApiError> {
        let me = self.shared.me;
        let (own, others) = tokio::join!(self.get(me), join_all(labels.others.iter().map(|other| self.get(other))));
        let mut changes = Vec::new();
        if let Some(own) = own? {
            let role = if labels.primary { PRIMARY } else { REPLICA };
            let present = label(&own, READS_LABEL);
            let reads = if with_reads { labels.reads.then_some("true") } else { present };
            if (label(&own, ROLE_LABEL), present) != (Some(role), reads) {
                let change = json!({ ROLE_LABEL: role, READS_LABEL: reads });
                changes.push((own, change));
            }
        }
        for other in others.into_iter().collect::<Result<Vec<_>, _>>()?.into_iter().flatten() {
            if label(&other, ROLE_LABEL) == Some(PRIMARY) {
                changes.push((other, json!({ ROLE_LABEL: REPLICA })));
            }
        }
        if !changes.is_empty() && !labels.others.is_empty() {
            let record = self.lease.read().await?.record;
            if !record.is_some_and(|record| record.primary == me && !record.vacant) {
                return Ok(());
            }
        }
        for (pod, labels) in changes {
            self.patch(&pod, labels).await?;
        }
        Ok(())
    }

    async fn get(&self, member: Member) -> Result<Option<Pod>, ApiError> {
        call(self.pods.get_opt(&self.shared.pod_name(member))).await
    }

    async fn patch(&self, pod: &Pod, labels: Value) -> Result<(), ApiError> {
        let patch =
            Patch::Merge(json!({ "metadata": { "resourceVersion": pod.resource_version(), "labels": labels } }));
        call(self.pods.patch(&pod.name_any(), &PatchParams::default(), &patch)).await.map(drop)
    }
}
