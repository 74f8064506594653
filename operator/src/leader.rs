//! Leader election among the operator's replicas, through one Lease.
//!
//! Every write names the version that it replaces, so of two candidates one wins. No two clocks are compared: a standby
//! takes a Lease that it has watched stand still for [`LEASE_DURATION`], and a leader gives up sooner than that.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use tokio::time::{Instant, sleep, timeout, timeout_at};

const LEASE_DURATION: Duration = Duration::from_secs(15);
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const RETRY_PERIOD: Duration = Duration::from_secs(2);
/// For one attempt, so that a connection that hangs leaves time for another.
const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum Lost {
    #[error("{0} has taken the Lease")]
    Taken(String),
    #[error("the Lease could not be renewed for {RENEW_DEADLINE:?}")]
    Lapsed,
}

enum Attempt {
    Held,
    HeldBy(String),
    Failed,
}

pub struct LeaderElector {
    leases: Api<Lease>,
    name: String,
    identity: String,
    /// The Lease as another holder last wrote it, and when we first saw that.
    observed: Option<(LeaseSpec, Instant)>,
    /// The start of our last successful attempt.
    renewed: Option<Instant>,
}

impl LeaderElector {
    /// For the Lease `name` in the client's own namespace.
    pub fn new(client: Client, name: String, identity: String) -> Self {
        Self { leases: Api::default_namespaced(client), name, identity, observed: None, renewed: None }
    }

    /// Returns once this replica leads. It calls `standing_by` on seeing that another does.
    pub async fn acquire(&mut self, standing_by: impl Fn()) {
        let mut announced = None;
        loop {
            match self.attempt().await {
                Attempt::Held => return tracing::info!(lease = self.name, identity = self.identity, "leading"),
                Attempt::HeldBy(leader) if announced.as_ref() != Some(&leader) => {
                    tracing::info!(lease = self.name, leader, "standing by");
                    standing_by();
                    announced = Some(leader);
                }
                Attempt::HeldBy(_) | Attempt::Failed => {}
            }
            sleep(RETRY_PERIOD).await;
        }
    }

    /// Renews the Lease, and returns when this replica must stop leading.
    pub async fn renew(&mut self) -> Lost {
        while let Some(deadline) = self.renewed.map(|at| at + RENEW_DEADLINE).filter(|&at| Instant::now() < at) {
            let renewal = async {
                sleep(RETRY_PERIOD).await;
                self.attempt().await
            };
            if let Ok(Attempt::HeldBy(other)) = timeout_at(deadline, renewal).await {
                return Lost::Taken(other);
            }
        }
        Lost::Lapsed
    }

    /// Spares the next leader the wait, if the Lease is ours. Nothing may be reconciled after it.
    pub async fn release(&self) {
        let release = async {
            let Some(mut lease) = self.leases.get_opt(&self.name).await? else { return Ok(()) };
            if lease.spec.get_or_insert_default().holder_identity.take().as_ref() == Some(&self.identity) {
                self.leases.replace(&self.name, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        if !matches!(timeout(TIMEOUT, release).await, Ok(Ok(()))) {
            tracing::warn!(lease = self.name, "cannot release the Lease, so it will have to lapse");
        }
    }

    async fn attempt(&mut self) -> Attempt {
        let error = match timeout(TIMEOUT, self.acquire_or_renew()).await {
            Ok(Ok(attempt)) => return attempt,
            // Another candidate was quicker.
            Ok(Err(kube::Error::Api(status))) if status.code == 409 => return Attempt::Failed,
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("no answer within {TIMEOUT:?}"),
        };
        tracing::warn!(lease = self.name, error, "cannot acquire or renew the Lease, and will try again");
        Attempt::Failed
    }

    async fn acquire_or_renew(&mut self) -> kube::Result<Attempt> {
        let started = Instant::now();
        let found = self.leases.get_opt(&self.name).await?;
        let (metadata, spec) = match found {
            Some(lease) => (lease.metadata, lease.spec.unwrap_or_default()),
            // Its holder may not have noticed that it was deleted, so it counts as standing still.
            None => {
                let last_seen = self.observed.as_ref().map(|(spec, _)| spec.clone());
                (ObjectMeta { name: Some(self.name.clone()), ..ObjectMeta::default() }, last_seen.unwrap_or_default())
            }
        };
        if let Some(holder) = rival(&spec, &self.identity, &mut self.observed, Instant::now()) {
            return Ok(Attempt::HeldBy(holder));
        }
        let lease = Lease { metadata, spec: Some(held_by(spec, &self.identity, Timestamp::now())) };
        match lease.metadata.resource_version {
            Some(_) => self.leases.replace(&self.name, &PostParams::default(), &lease).await?,
            None => self.leases.create(&PostParams::default(), &lease).await?,
        };
        self.renewed = Some(started);
        Ok(Attempt::Held)
    }
}

/// The other replica that may still believe that it leads, if there is one.
fn rival(
    spec: &LeaseSpec,
    identity: &str,
    observed: &mut Option<(LeaseSpec, Instant)>,
    now: Instant,
) -> Option<String> {
    let Some(holder) = spec.holder_identity.clone().filter(|holder| !holder.is_empty() && holder != identity) else {
        *observed = None;
        return None;
    };
    observed.take_if(|(earlier, _)| earlier != spec);
    let (_, since) = observed.get_or_insert_with(|| (spec.clone(), now));
    (now < *since + LEASE_DURATION).then_some(holder)
}

fn held_by(mut spec: LeaseSpec, identity: &str, now: Timestamp) -> LeaseSpec {
    if spec.holder_identity.replace(identity.to_owned()).as_deref() != Some(identity) {
        spec.acquire_time = Some(MicroTime(now));
        spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
    }
    LeaseSpec {
        renew_time: Some(MicroTime(now)),
        lease_duration_seconds: Some(LEASE_DURATION.as_secs() as i32),
        ..spec
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn renewed_by(holder: &str, second: i64) -> LeaseSpec {
        held_by(LeaseSpec::default(), holder, Timestamp::from_second(second).expect("a time"))
    }

    #[test]
    fn a_lease_is_free_only_after_standing_still_whatever_time_it_shows() {
        let (start, mut observed) = (Instant::now(), None);
        let mut look =
            |spec: &LeaseSpec, seconds| rival(spec, "b", &mut observed, start + Duration::from_secs(seconds));
        assert_eq!(look(&renewed_by("a", 0), 0).as_deref(), Some("a"));
        assert_eq!(look(&renewed_by("a", 1), 14).as_deref(), Some("a"));
        assert_eq!(look(&renewed_by("a", 1), 28).as_deref(), Some("a"));
        assert_eq!(look(&renewed_by("a", 1), 29), None);
    }

    #[test]
    fn a_released_lease_and_our_own_are_free_at_once() {
        for spec in [LeaseSpec::default(), renewed_by("", 0), renewed_by("b", 0)] {
            assert_eq!(rival(&spec, "b", &mut None, Instant::now()), None);
        }
    }

    #[test]
    fn only_a_new_holder_counts_as_a_transition() {
        let later = Timestamp::from_second(9).unwrap();
        let renewed = held_by(renewed_by("a", 0), "a", later);
        assert_eq!((renewed.lease_transitions, &renewed.renew_time), (Some(0), &Some(MicroTime(later))));
        assert_eq!(held_by(renewed, "b", later).lease_transitions, Some(1));
    }
}
