//! Gives the election's orders to the server, and reads back how it stands.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::time::Duration;

use perdure_api::contract::role::SetAside;
use perdure_api::contract::signature::PodAddress;
use perdure_election::timing::{CALL_TIMEOUT, Millis};
use perdure_election::{Order, Position, Run, ServerOutcome, ServerRole, ServerView, Standing};
use perdure_formats::resp::Value;
use tracing::warn;

use super::{Shared, fingerprint, lock, vote};
use crate::Error;
use crate::server::{Connection, REPLICATION_USER, entries};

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
    run: Run,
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
            Ok(Err(Error::ServerDown(error)))
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
            {
                vote::settle(shared, None).await;
                ServerOutcome::Gone
            }
            Ok(Err(Error::ServerDown(_))) | Err(_) => ServerOutcome::Silent,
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
                Err(Error::ServerDown(_)) => {}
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
        let run = Run(fingerprint(info.text("run_id").ok_or(Error::Unintelligible("INFO"))?));
        vote::settle(shared, Some(run)).await;
        vote::notice_repair(shared).await?;
        for (name, value) in shared.member_options() {
            connection.call(&["CONFIG", "SET", name, &value]).await?;
        }
        Ok(Self { connection, run, epoch: String::new(), clocks: (0, 0), follows: None, password: None })
    }

    /// False if it was refused.
    async fn give(&mut self, shared: &Shared, order: Order) -> Result<bool, Error> {
        let mut words = vec!["PERDURE".to_owned()];
        match order {
            Order::Look | Order::Vouch(_) => return Ok(true),
            Order::Fence => words.push("FENCE".into()),
            Order::Follow { primary, term } => {
                let Some(address) = shared.peers.known(primary) else { return Ok(false) };
                // It must have stopped calling the old address before it has the new password.
                if self.follows.is_some_and(|ip| ip != address.ip) {
                    self.connection.call(&["PERDURE", "FENCE"]).await?;
                }
                self.log_in_to(shared, &address).await?;
                words.extend(["FOLLOW".into(), address.ip.to_string(), shared.site.port.to_string(), term.to_string()]);
            }
            Order::Lead { term, until, quorums } => {
                let until = (self.clocks.0 + until).saturating_sub(self.clocks.1 + 1);
                words.extend(["LEAD".into(), self.epoch.clone(), term.to_string(), until.to_string()]);
                for members in quorums.into_iter().flatten() {
                    words.extend(["QUORUM".into(), members.majority().to_string(), members.len().to_string()]);
                    words.extend(members.iter().map(|member| shared.pod_name(member)));
                }
            }
        }
        match self.connection.call(&words.iter().map(String::as_str).collect::<Vec<_>>()).await {
            Ok(_) => Ok(true),
            Err(error @ Error::Refused { .. }) => {
                warn!("{error}");
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }

    async fn log_in_to(&mut self, shared: &Shared, primary: &PodAddress) -> Result<(), Error> {
        let password = shared.inputs.borrow().key_of(primary).map(|key| key.replication_password());
        if let Some(new) = password.as_ref().filter(|_| password != self.password) {
            self.connection.call(&["CONFIG", "SET", "masteruser", REPLICATION_USER, "masterauth", new]).await?;
            self.password = password;
        }
        Ok(())
    }

    async fn look(&mut self, shared: &Shared, obeyed: bool) -> Result<ServerOutcome, Error> {
        let reply = self.connection.call(&["PERDURE", "ROLE"]).await?;
        let fields = entries(&reply);
        let text = |name: &str| fields.get(name).and_then(|value| value.as_str()).unwrap_or_default();
        let number = |name: &str| fields.get(name).and_then(|value| unsigned(value));
        let needed = |name: &str| number(name).ok_or(Error::Unintelligible("PERDURE ROLE"));
        self.follows = text("primary-host").parse().ok().filter(|_| text("role") == "replica");
        let primary = self.follows.and_then(|ip| shared.peers.member_at(ip));
        // The control token may have been replaced.
        if let Some(address) = primary.and_then(|it| shared.peers.known(it)).filter(|it| Some(it.ip) == self.follows) {
            self.log_in_to(shared, &address).await?;
        }
        let role = match text("role") {
            "loading" if number("permit-ms").unwrap_or(0) == 0 => return Ok(ServerOutcome::Gone),
            "primary" => ServerRole::Unmanaged,
            "leader" => ServerRole::Leader { serving: number("serving") == Some(1) },
            "replica" => ServerRole::Replica { of: primary, linked: text("link") == "up" },
            "fenced" => ServerRole::Fenced,
            _ => return Ok(ServerOutcome::Silent),
        };
        let (logged, end) = (Position { term: needed("term")?, offset: needed("logged")? }, needed("offset")?);
        (self.epoch, self.clocks) = (text("epoch").to_owned(), (needed("clock-ms")?, shared.now()));

        let is_stuck = matches!(role, ServerRole::Replica { linked: false, .. }) && !text("link-error").is_empty();
        shared.note("the link to the primary", is_stuck.then(|| text("link-error").to_owned()));
        let replicas = match fields.get("replicas") {
            Some(Value::Array(replicas)) => replicas.as_slice(),
            _ => &[],
        };
        let slowest = replicas.iter().filter_map(|replica| unsigned(entries(replica).get("offset")?)).min();
        let set_aside = number("set-aside-bytes").filter(|bytes| *bytes > 0);
        lock(&shared.notes).server = Details {
            lag_bytes: slowest.map_or(0, |offset| end.saturating_sub(offset)),
            set_aside: set_aside.map(|bytes| SetAside { bytes, file: text("set-aside-last").to_owned() }),
        };
        let (standing, members) = (shared.marker.standing(self.run, logged.term), shared.marker.get().members);
        Ok(ServerOutcome::Seen { view: ServerView { run: self.run, role, logged, end, standing, members }, obeyed })
    }
}

fn unsigned(value: &Value) -> Option<u64> {
    value.as_integer()?.try_into().ok()
}
