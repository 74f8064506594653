//! Changes one running server: its options, its users, and whether its log is on.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use perdure_control::client::{Client, ClientError, Connection, entries, is_secret};
use perdure_formats::resp::Value;
use tokio::time::Instant;
use tracing::info;

use super::info::Info;
use super::transition::Step;
use crate::Error;

const PAUSE_AFTER_FAILED_SAVE: Duration = Duration::from_secs(5);

type Texts = BTreeMap<String, String>;

/// What holds only as long as one connection does, because the next may be to a new process.
pub struct Session {
    pub connection: Connection,
    pub saves_before: Option<u64>,
    /// What the server has refused since this was last emptied. One refusal does not hold up the rest.
    pub refusals: Vec<ClientError>,
    save_failed_at: Option<Instant>,
    /// For each option, what was set and how the server then spelt it.
    options: BTreeMap<String, (String, Option<String>)>,
    /// The same for each user.
    users: BTreeMap<String, (Vec<String>, Option<String>)>,
}

impl Session {
    pub fn new(connection: Connection) -> Self {
        let (options, users) = Default::default();
        Self { connection, saves_before: None, refusals: Vec::new(), save_failed_at: None, options, users }
    }

    /// Those that the server does not have, which includes a CONFIG SET by hand.
    pub async fn differing<'a>(&mut self, options: &[(&'a str, String)]) -> Result<Vec<(&'a str, String)>, Error> {
        let present = self.read_options(options).await?;
        let is_in_force = |(name, value): &&(&str, String)| {
            let present = present.get(*name);
            present == Some(value)
                || self.options.get(*name).is_some_and(|(set, spelt)| set == value && spelt.as_ref() == present)
        };
        Ok(options.iter().filter(|option| !is_in_force(option)).cloned().collect())
    }

    pub async fn read_options(&mut self, options: &[(&str, String)]) -> Result<Texts, Error> {
        if options.is_empty() {
            return Ok(Texts::new());
        }
        let query: Vec<_> = ["CONFIG", "GET"].into_iter().chain(options.iter().map(|(name, _)| *name)).collect();
        let reply = self.connection.call(&query).await?;
        let text = |(name, value): (&str, &Value)| Some((name.to_owned(), value.as_str()?.to_owned()));
        Ok(entries(&reply).into_iter().filter_map(text).collect())
    }

    /// Sets all of them or none.
    pub async fn set_options(&mut self, options: &[(&str, String)]) -> Result<(), Error> {
        let pairs = options.iter().flat_map(|(name, value)| [*name, value.as_str()]);
        let command: Vec<_> = ["CONFIG", "SET"].into_iter().chain(pairs).collect();
        if options.is_empty() || !self.attempt(&command).await? {
            return Ok(());
        }
        let mut spelt = self.read_options(options).await?;
        for (name, value) in options {
            self.options.insert((*name).to_owned(), (value.clone(), spelt.remove(*name)));
            if is_secret(name) { info!("changed {name}") } else { info!("set {name} to {value:?}") }
        }
        Ok(())
    }

    /// Undoes changes by hand to these users, and leaves users that were made by hand alone.
    pub async fn set_users(&mut self, users: &[(&str, Vec<String>)], dropped: &BTreeSet<String>) -> Result<(), Error> {
        let present = self.read_users().await?;
        for name in dropped.iter().filter(|name| present.contains_key(*name)) {
            if self.attempt(&["ACL", "DELUSER", name]).await? {
                info!("removed user {name}");
            }
        }
        for (name, rules) in users {
            let before = present.get(*name);
            if self.users.get(*name).is_some_and(|(set, spelt)| set == rules && spelt.as_ref() == before) {
                continue;
            }
            let command: Vec<_> =
                ["ACL", "SETUSER", name].into_iter().chain(rules.iter().map(String::as_str)).collect();
            if self.attempt(&command).await? {
                let spelt = self.read_users().await?.remove(*name);
                if spelt.as_ref() != before {
                    info!("set user {name}");
                }
                self.users.insert((*name).to_owned(), (rules.clone(), spelt));
            }
        }
        Ok(())
    }

    /// Each user's line of ACL LIST, by name.
    async fn read_users(&mut self) -> Result<Texts, Error> {
        let Value::Array(lines) = self.connection.call(&["ACL", "LIST"]).await? else {
            return Err(ClientError::Unintelligible("ACL LIST").into());
        };
        let lines = lines.iter().filter_map(Value::as_bytes).map(String::from_utf8_lossy);
        Ok(lines.filter_map(|line| Some((line.split(' ').nth(1)?.to_owned(), line.to_string()))).collect())
    }

    async fn attempt(&mut self, command: &[&str]) -> Result<bool, Error> {
        match self.connection.call(command).await {
            Ok(_) => Ok(true),
            Err(refusal @ ClientError::Refused { .. }) => {
                self.refusals.push(refusal);
                Ok(false)
            }
            Err(error) => Err(error.into()),
        }
    }

    pub async fn take(&mut self, step: Step, info: &Info) -> Result<(), Error> {
        match step {
            Step::Wait => return Ok(()),
            Step::Done => {}
            Step::TurnOn | Step::TurnOff => {
                let value = if step == Step::TurnOn { "yes" } else { "no" };
                self.connection.call(&["CONFIG", "SET", "appendonly", value]).await?;
                info!("set appendonly to {value:?}");
            }
            Step::Save => return self.save(info).await,
            Step::ForeignLog => return Err(Error::ForeignLog),
            Step::SaveFailed => {
                if self.save_failed_at.get_or_insert_with(Instant::now).elapsed() >= PAUSE_AFTER_FAILED_SAVE {
                    self.save_failed_at = None;
                    self.save(info).await?;
                }
                return Err(Error::SaveFailed);
            }
        }
        (self.saves_before, self.save_failed_at) = (None, None);
        Ok(())
    }

    async fn save(&mut self, info: &Info) -> Result<(), Error> {
        self.connection.call(&["BGSAVE", "SCHEDULE"]).await?;
        self.saves_before = Some(info.saves);
        Ok(())
    }
}
