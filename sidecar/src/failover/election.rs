//! Drives the election's state machine while this pod is a member, and keeps out of the way while it is alone.

use std::sync::Arc;
use std::time::Duration;

use perdure_api::contract::role::{PodRole, RoleState};
use perdure_control::client::Client;
use perdure_control::reply::Role;
use perdure_control::request::DescribeRole;
use perdure_election::{Action, Member, Members, Node, Refusal, Standing};
use tokio::sync::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::labels::Labels;
use super::lease::LeaseClient;
use super::orders::Orders;
use super::{Duty, Mode, Shared, lock, peers, state};
use crate::server::ServerClient;

const SOLE_POLL: Duration = Duration::from_millis(250);
const HEIR_POLL: Duration = Duration::from_millis(10);
/// Longer than a switchover takes to fail.
const HEIR_TIMEOUT: Duration = Duration::from_secs(14);

pub async fn take_part(shared: &Arc<Shared>) {
    let Some(pod) = &shared.site.pod else { return };
    // The node makes one call to each at a time, so these locks are never waited for.
    let lease = Arc::new(Mutex::new(LeaseClient::new(pod, shared.cache_name())));
    let orders = Arc::new(Mutex::new(Orders::default()));
    *lock(&shared.node) = Some(Node::new(shared.me, shared.wanted(), shared.now()));
    let (mut calls, mut actions, mut told) = (JoinSet::new(), Vec::new(), Told::default());
    let mut remembered = None;
    while shared.mode() == Mode::Member {
        let wanted = shared.wanted();
        let step = shared.with_node(|node, now| {
            node.want(wanted);
            if node.is_alone() {
                return None;
            }
            let tick = node.step(now, &mut actions);
            shared.publish(state::duty(node, shared.me), state::labels(node, shared.me, wanted, now));
            Some((tick, node.refusal(), node.record().map(|record| record.members)))
        });
        let Some((tick, refusal, members)) = step.flatten() else { break };
        for action in actions.drain(..) {
            calls.spawn(call(shared.clone(), lease.clone(), orders.clone(), action));
        }
        if let Some(members) = members.filter(|members| remembered.replace(*members) != Some(*members)) {
            calls.spawn(remember(shared.clone(), members));
        }
        told.log(&state::describe(shared), refusal);
        shared.rest(Duration::from_millis(tick)).await;
        while calls.try_join_next().is_some() {}
    }
    let node = lock(&shared.node).take();
    // No outcome may reach the next node, and no order the server once it is on its own.
    calls.join_all().await;
    lock(&shared.notes).errors.clear();
    if node.is_some_and(|node| node.is_alone()) {
        match shared.marker.change(|marker| marker.standing = Standing::Sole).await {
            Ok(()) => info!("this is the only instance now"),
            Err(error) => warn!("{error}"),
        }
    }
}

async fn remember(shared: Arc<Shared>, members: Members) {
    if shared.marker.get().members != members
        && let Err(error) = shared.marker.change(|marker| marker.members = members).await
    {
        warn!("{error}");
    }
}

async fn call(shared: Arc<Shared>, lease: Arc<Mutex<LeaseClient>>, orders: Arc<Mutex<Orders>>, action: Action) {
    match action {
        Action::ReadLease => {
            let outcome = lease.lock().await.carry_out(&shared, None).await;
            shared.tell(|node, now| node.on_lease(outcome, now))
        }
        Action::WriteLease(version, record) => {
            let outcome = lease.lock().await.carry_out(&shared, Some((version, record))).await;
            shared.tell(|node, now| node.on_lease(outcome, now))
        }
        Action::Server(order) => {
            let outcome = orders.lock().await.carry_out(&shared, order).await;
            shared.tell(|node, _| node.on_server(outcome))
        }
        Action::Greet(member, hello) => {
            let reply = peers::greet(&shared, member, hello).await;
            shared.tell(|node, now| node.on_reply(member, reply.as_ref(), now))
        }
    };
}

/// A server that was a member, or started from a member's config, is freed from its permits.
pub async fn stand_alone(shared: &Shared) {
    shared.publish(Duty::ALL, Some(Labels::SOLE));
    let mut client = ServerClient::new(shared.access.clone());
    while shared.mode() == Mode::Sole {
        if shared.site.pod.is_some()
            && let Ok(report) = client.request_within(SOLE_POLL, DescribeRole).await
            && matches!(report.role, Role::Leader | Role::Fenced)
        {
            let outcome = client.call(&["CONFIG", "SET", "replication-managed", "no"]).await;
            shared.note("the server", outcome.err().map(|error| error.to_string()));
        }
        shared.rest(SOLE_POLL).await;
    }
}

/// Waits for the end of a switchover that was asked for. A vacancy will do, unless `named` asks for the heir.
pub async fn await_heir(shared: &Shared, named: bool) -> Result<Option<Member>, &'static str> {
    let deadline = Instant::now() + HEIR_TIMEOUT;
    while Instant::now() < deadline {
        match shared.with_node(|node, _| (node.record().copied(), node.refusal())) {
            None => return Err("this is the only instance"),
            Some((Some(record), _)) if !record.vacant && record.primary != shared.me => {
                return Ok(Some(record.primary));
            }
            Some((Some(record), _)) if record.vacant && !named => return Ok(None),
            Some((Some(record), Some(refusal))) if !record.vacant => return Err(explain(refusal)),
            // No heir can be named, and the pod of a cache that is applied again waits for this one to go.
            Some(_) if !named && lock(&shared.notes).lease_is_gone => return Err(explain(Refusal::LeaseOutOfReach)),
            Some(_) => sleep(HEIR_POLL).await,
        }
    }
    Err("no other pod became the primary in time")
}

fn explain(refusal: Refusal) -> &'static str {
    match refusal {
        Refusal::NoHeir => "no pod that may take over is a replica that keeps up",
        Refusal::TooSlow => "no replica took the rest of the log in time",
        Refusal::LeaseOutOfReach => "the Lease cannot be reached",
    }
}

/// What the log has been told.
#[derive(Default)]
struct Told {
    state: RoleState,
    refusal: Option<Refusal>,
}

impl Told {
    fn log(&mut self, now: &RoleState, refusal: Option<Refusal>) {
        let before = std::mem::replace(&mut self.state, now.clone());
        if let Some(promotion) = now.last_promotion.as_ref().filter(|_| now.term != before.term) {
            info!("term {}: {} is the primary ({:?})", now.term, promotion.to, promotion.cause);
            if !promotion.lossless {
                let (to, bytes) = (&promotion.to, promotion.lost_bytes);
                warn!("{to} may lack acknowledged writes; the last primary's log was known to be {bytes} bytes longer");
            }
        } else if now.primary.is_none() && before.primary.is_some() {
            info!("term {} is over; electing a primary", now.term);
        }
        if (now.role, now.has_vote) != (before.role, before.has_vote) {
            let vote = if now.has_vote || now.role == PodRole::Fenced { "" } else { ", without a vote" };
            info!("this pod is now: {:?}{vote}", now.role);
        }
        if (&now.members, now.quorum) != (&before.members, before.quorum) {
            info!("the members are {}, {} quorum", now.members.join(", "), if now.quorum { "with" } else { "without" });
        }
        if let Some(waiting) = now.waiting.as_ref().filter(|_| now.waiting != before.waiting) {
            warn!("no primary: {}", waiting.reason);
        }
        if let Some(refusal) = refusal.filter(|_| refusal != self.refusal) {
            warn!("no switchover: {}", explain(refusal));
        }
        self.refusal = refusal;
    }
}
