//! Gives the election's orders to the server, and reads back how it stands.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::time::Duration;

use perdure_api::contract::role::SetAside;
use perdure_api::contract::signature::PodAddress;
use perdure_control::client::{Client, ClientError, Connection};
use perdure_control::reply::{LinkState, Role};
use perdure_control::request::{DescribeRole, Fence, Follow, Lead, Quorum};
use perdure_election::timing::{CALL_TIMEOUT, Millis};
use perdure_election::{Order, Position, RunId, ServerOutcome, ServerRole, ServerView, Standing};
use tracing::warn;

use super::{Shared, fingerprint, lock, vote};
use crate::Error;
use crate::server::REPLICATION_USER;

/// What the server says that only the status needs.
#[derive(Clone, Debug, Default)]
pub struct Details {
    /// On a leader: the most that a replica is behind.
    pub lag_bytes: u64,
    pub set_aside: Option<SetAside>,
}

#[derive(Default)]
pub struct Orders {
    session: Option<Session>,
}

/// A connection, and so one process.
struct Session {
    connection: Connection,
    run: RunId,
    epoch: String,
    /// The server's clock was at least the first when ours showed the second.
    clocks: (u64, Millis),
    /// The address that it calls, and the password that it was last given for that.
    follows: Option<IpAddr>,
    password: Option<String>,
}

impl Orders {
    pub async fn carry_out(&mut self, shared: &Shared, order: Order) -> ServerOutcome {
        let mut kept = true;
        if let Order::Vouch(run) = order {
            kept = self.session.as_ref().is_some_and(|session| session.run == run) && vote::vouch(shared, run).await;
        }
        let call = tokio::time::timeout(Duration::from_millis(CALL_TIMEOUT), self.call(shared, order)).await;
        match call {
            Ok(Ok(ServerOutcome::Seen { view, obeyed })) => {
                shared.note("the server", None);
                // No order may follow that makes it log what the volume's word does not cover.
                if view.standing == Standing::Whole && !vote::keep(shared, view.run).await {
                    return ServerOutcome::Silent;
                }
                ServerOutcome::Seen { view, obeyed: obeyed && kept }
            }
            Ok(Ok(outcome)) => outcome,
            Ok(Err(Error::Server(ClientError::Down(error))))
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
            {
                vote::settle(shared, None).await;
                ServerOutcome::Gone
            }
            Ok(Err(Error::Server(ClientError::Down(_)))) | Err(_) => ServerOutcome::Silent,
            Ok(Err(error)) => {
                shared.note("the server", Some(error.to_string()));
                ServerOutcome::Silent
            }
        }
    }

    /// A session is kept only after a call that went through, so no late reply is taken for another's.
    async fn call(&mut self, shared: &Shared, order: Order) -> Result<ServerOutcome, Error> {
        if let Some(mut session) = self.session.take() {
            let outcome = async {
                let obeyed = session.give(shared, order).await?;
                session.look(shared, obeyed).await
            };
            match outcome.await {
                Ok(outcome) => {
                    self.session = Some(session);
                    return Ok(outcome);
                }
                Err(Error::Server(ClientError::Down(_))) => {}
                Err(error) => return Err(error),
            }
        }
        // The order was meant for a process that may be gone.
        let mut session = Session::open(shared).await?;
        let outcome = session.look(shared, order == Order::Look).await?;
        self.session = Some(session);
        Ok(outcome)
    }
}

impl Session {
    async fn open(shared: &Shared) -> Result<Self, Error> {
        let mut connection = shared.access.connect().await?;
        let info = connection.info(&["server"]).await?;
        let run = RunId(fingerprint(info.text("run_id").ok_or(ClientError::Unintelligible("INFO"))?));
        vote::settle(shared, Some(run)).await;
        vote::notice_repair(shared).await?;
        for (name, value) in shared.member_options() {
            connection.call(&["CONFIG", "SET", name, &value]).await?;
        }
        Ok(Self { connection, run, epoch: String::new(), clocks: (0, 0), follows: None, password: None })
    }

    /// False if it was refused.
    async fn give(&mut self, shared: &Shared, order: Order) -> Result<bool, ClientError> {
        let outcome = match order {
            Order::Look | Order::Vouch(_) => return Ok(true),
            Order::Fence => self.connection.request(Fence).await,
            Order::Follow { primary, term } => {
                let Some(address) = shared.peers.known(primary) else { return Ok(false) };
                // It must have stopped calling the old address before it has the new password.
                if self.follows.is_some_and(|ip| ip != address.ip) {
                    self.connection.request(Fence).await?;
                }
                self.log_in_to(shared, &address).await?;
                self.connection.request(Follow { host: address.ip.to_string(), port: shared.site.port, term }).await
            }
            Order::Lead { term, until, quorums } => {
                let until = Duration::from_millis((self.clocks.0 + until).saturating_sub(self.clocks.1 + 1));
                let quorums = quorums.into_iter().flatten().map(|members| Quorum {
                    count: members.majority(),
                    members: members.iter().map(|member| shared.pod_name(member)).collect(),
                });
                let lead = Lead { epoch: self.epoch.clone(), term, until, quorums: quorums.collect() };
                self.connection.request(lead).await
            }
        };
        match outcome {
            Ok(()) => Ok(true),
            Err(error @ ClientError::Refused { .. }) => {
                warn!("{error}");
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }

    async fn log_in_to(&mut self, shared: &Shared, primary: &PodAddress) -> Result<(), ClientError> {
        let password = shared.inputs.borrow().key_of(primary).map(|key| key.replication_password());
        if let Some(new) = password.as_ref().filter(|_| password != self.password) {
            self.connection.call(&["CONFIG", "SET", "masteruser", REPLICATION_USER, "masterauth", new]).await?;
            self.password = password;
        }
        Ok(())
    }

    async fn look(&mut self, shared: &Shared, obeyed: bool) -> Result<ServerOutcome, Error> {
        let report = self.connection.request(DescribeRole).await?;
        self.follows = report.primary_host.parse().ok().filter(|_| report.role == Role::Replica);
        let primary = self.follows.and_then(|ip| shared.peers.member_at(ip));
        // The control token may have been replaced.
        if let Some(address) = primary.and_then(|it| shared.peers.known(it)).filter(|it| Some(it.ip) == self.follows) {
            self.log_in_to(shared, &address).await?;
        }
        let role = match report.role {
            Role::Loading if report.permit_left.is_zero() => return Ok(ServerOutcome::Gone),
            Role::Loading => return Ok(ServerOutcome::Silent),
            Role::Primary => ServerRole::Unmanaged,
            Role::Leader => ServerRole::Leader { serving: report.is_serving },
            Role::Replica => ServerRole::Replica { of: primary, linked: report.link == LinkState::Up },
            Role::Fenced => ServerRole::Fenced,
        };
        let (logged, end) = (Position { term: report.term, offset: report.logged.0 }, report.offset.0);
        self.epoch = report.epoch;
        self.clocks = (report.clock.as_millis() as u64, shared.now());

        let is_stuck = matches!(role, ServerRole::Replica { linked: false, .. }) && !report.link_error.is_empty();
        shared.note("the link to the primary", is_stuck.then_some(report.link_error));
        let (slowest, bytes) = (report.replicas.iter().map(|replica| replica.offset.0).min(), report.set_aside_bytes);
        lock(&shared.notes).server = Details {
            lag_bytes: slowest.map_or(0, |offset| end.saturating_sub(offset)),
            set_aside: (bytes > 0).then_some(SetAside { bytes, file: report.set_aside_last }),
        };
        let (standing, members) = (shared.marker.standing(self.run, logged.term), shared.marker.get().members);
        Ok(ServerOutcome::Seen { view: ServerView { run: self.run, role, logged, end, standing, members }, obeyed })
    }
}
