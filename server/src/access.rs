//! The server's users, and the log of what they were refused.

use std::borrow::Cow;
use std::fs;

use perdure_acl::{Acl, Log};
use perdure_store::command::{Group, Spec};

use crate::clients::{Client, Topic};
use crate::config::Config;

pub struct Access {
    acl: Acl,
    log: Log,
}

impl Access {
    /// With the users that the settings declare. `commands` are in the order of their ids.
    pub fn load(config: &Config, commands: impl Iterator<Item = (Spec, Group)>) -> Result<Self, String> {
        let security = &config.security;
        let mut access = Self { acl: Acl::new(commands, config.databases), log: Log::default() };
        access.configure(config);
        access.acl.require_password(&security.password);
        if security.acl_file.is_empty() {
            let lines = security.users.iter().map(|(line, words)| (*line, words.as_slice()));
            let place = config.file.as_ref().map_or("command line".into(), |file| file.to_string_lossy());
            access.acl.load_config(&place, lines).map_err(|error| error.to_string())?;
        } else if security.users.is_empty() {
            access.read_file(&security.acl_file)?;
        } else {
            return Err("users are declared both in `user` lines and in `aclfile`: keep one of the two".into());
        }
        Ok(access)
    }

    pub fn configure(&mut self, config: &Config) {
        self.acl.grant_all_channels_by_default(config.security.new_users_have_all_channels);
    }

    pub fn read_file(&mut self, path: &str) -> Result<(), String> {
        let bytes = fs::read(path).map_err(|error| format!("Error loading ACLs, opening file '{path}': {error}"))?;
        self.acl.load_file(path, &bytes).map_err(|error| error.to_string())
    }

    #[inline]
    pub fn acl(&self) -> &Acl {
        &self.acl
    }

    pub fn acl_mut(&mut self) -> &mut Acl {
        &mut self.acl
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    pub fn log_mut(&mut self) -> &mut Log {
        &mut self.log
    }

    #[inline]
    pub fn needs_password(&self, client: &Client) -> bool {
        !client.session.is_authenticated && !self.acl.is_open()
    }

    pub fn user_name(&self, client: &Client) -> Cow<'_, str> {
        String::from_utf8_lossy(self.acl.name(client.session.user).unwrap_or_default())
    }

    /// False if it has lost its user, or a channel that it listens to.
    pub fn may_stay(&self, client: &Client) -> bool {
        let user = client.session.user;
        let may_listen = |topic| {
            let mut names = client.subscribed().names(topic).iter();
            names.all(|name| self.acl.may_use_channel(user, name, topic == Topic::Pattern))
        };
        self.acl.name(user).is_some() && Topic::ALL.into_iter().all(may_listen)
    }
}
