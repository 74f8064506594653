//! Who a client is, and what it may do.

use std::borrow::Cow;
use std::fs;

use perdure_acl::{Acl, Context, Denial, Log, Occasion};
use perdure_store::context::Args;
use perdure_store::error::Result;

use super::{Client, Engine, Life, Topic};
use crate::commands::{self, Registered};
use crate::config::Config;

/// The users that the settings declare.
pub fn load_users(config: &Config) -> std::result::Result<Acl, String> {
    let security = &config.security;
    let mut acl = Acl::new(commands::rows().map(|row| (row.spec, row.group)), config.databases);
    acl.grant_all_channels_by_default(security.new_users_have_all_channels);
    acl.require_password(&security.password);
    if security.acl_file.is_empty() {
        let lines = security.users.iter().map(|(line, words)| (*line, words.as_slice()));
        let place = config.file.as_ref().map_or("command line".into(), |file| file.to_string_lossy());
        acl.load_config(&place, lines).map_err(|error| error.to_string())?;
    } else if security.users.is_empty() {
        read_acl_file(&mut acl, &security.acl_file)?;
    } else {
        return Err("users are declared both in `user` lines and in `aclfile`: keep one of the two".into());
    }
    Ok(acl)
}

pub fn read_acl_file(acl: &mut Acl, path: &str) -> std::result::Result<(), String> {
    let bytes = fs::read(path).map_err(|error| format!("Error loading ACLs, opening file '{path}': {error}"))?;
    acl.load_file(path, &bytes).map_err(|error| error.to_string())
}

impl Engine {
    pub(crate) fn acl(&self) -> &Acl {
        &self.acl
    }

    pub(crate) fn acl_log(&self) -> &Log {
        &self.acl_log
    }

    pub(crate) fn acl_log_mut(&mut self) -> &mut Log {
        &mut self.acl_log
    }

    pub(crate) fn user_name(&self, client: &Client) -> Cow<'_, str> {
        String::from_utf8_lossy(self.acl.name(client.user).unwrap_or_default())
    }

    pub(crate) fn apply_password(&mut self) {
        self.acl.require_password(&self.config.security.password);
    }

    /// Changes users, and closes the connections that have lost their user or a channel that they listen to.
    pub(crate) fn change_users(
        &mut self,
        caller: &mut Client,
        change: impl FnOnce(&mut Acl, &mut Client) -> Result,
    ) -> Result {
        change(&mut self.acl, caller)?;
        if !self.may_stay(caller) {
            caller.life = Life::Closing;
        }
        let evicted: Vec<_> =
            self.clients.iter().filter(|client| !self.may_stay(client)).map(|client| client.slot).collect();
        evicted.into_iter().for_each(|slot| self.with_client(slot, |_, client| client.life = Life::Killed));
        Ok(())
    }

    fn may_stay(&self, client: &Client) -> bool {
        let may_listen = |topic| {
            let mut names = client.subscribed.names(topic).iter();
            names.all(|name| self.acl.may_use_channel(client.user, name, topic == Topic::Pattern))
        };
        self.acl.name(client.user).is_some() && Topic::ALL.into_iter().all(may_listen)
    }

    /// `command` is AUTH or HELLO.
    pub(crate) fn authenticate(&mut self, client: &mut Client, command: &[u8], user: &[u8], password: &[u8]) -> Result {
        client.user = self.acl.authenticate(user, password).inspect_err(|_| {
            let context = if self.unit.is_nested { Context::Multi } else { Context::TopLevel };
            self.acl_log.record_failed_login(command, user, self.occasion(client, context));
        })?;
        client.is_authenticated = true;
        Ok(())
    }

    fn occasion(&self, client: &Client, context: Context) -> Occasion {
        Occasion {
            context,
            client_info: commands::describe_client(self, client),
            now: self.now.unix_ms(),
            max_len: self.config.security.acl_log_max_len,
        }
    }

    /// Logs a refusal.
    #[inline]
    pub(super) fn check_in(
        &mut self,
        context: Context,
        client: &Client,
        row: &Registered,
        args: Args,
    ) -> std::result::Result<(), Denial> {
        let verdict = self.acl.check(client.user, row.id, args, client.db);
        verdict.inspect_err(|denial| self.acl_log.record(denial, self.occasion(client, context)))
    }

    #[inline]
    pub(super) fn check_permission(&mut self, client: &Client, row: &Registered, args: Args) -> Result {
        let context = if client.transaction.is_some() { Context::Multi } else { Context::TopLevel };
        self.check_in(context, client, row, args).map_err(|denial| denial.error())
    }
}
