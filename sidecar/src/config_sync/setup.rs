//! The part of a server's setup that can be wrong: options, users, passwords and the certificate, as last accepted.

use std::collections::{BTreeMap, BTreeSet};

use perdure_formats::text::quote;
use serde::{Deserialize, Serialize};

use super::passwords::Passwords;
use super::tls::TlsFiles;

/// A server can always start with it. No `Debug`: it holds secrets.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Setup {
    /// The default user's main password, and all of its passwords.
    pub password: Option<String>,
    pub passwords: Passwords,
    pub tls: Option<TlsFiles>,
    pub declared: Declared,
    /// What was declared once, and may still be in the running server.
    pub dropped_options: BTreeSet<String>,
    pub dropped_users: BTreeSet<String>,
}

/// What only the server's program can judge.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Declared {
    pub options: BTreeMap<String, String>,
    pub users: BTreeMap<String, Account>,
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub rules: String,
    pub passwords: Passwords,
}

impl Account {
    /// The rules that make a user this, whatever it was.
    pub fn all_rules(&self) -> Vec<String> {
        let own = self.rules.split_whitespace().map(str::to_owned);
        ["reset", "on"].map(str::to_owned).into_iter().chain(self.passwords.rules()).chain(own).collect()
    }
}

impl Declared {
    /// As lines of a config file.
    pub fn render(&self) -> String {
        let options = self.options.iter().map(|(name, value)| line(name, [value]));
        options.chain(self.users.iter().map(|(name, account)| user_line(name, &account.all_rules()))).collect()
    }
}

pub fn line(name: &str, values: impl IntoIterator<Item = impl AsRef<[u8]>>) -> String {
    let values: String = values.into_iter().map(|value| format!(" {}", quote(value.as_ref()))).collect();
    format!("{name}{values}\n")
}

pub fn user_line(name: &str, rules: &[String]) -> String {
    line("user", std::iter::once(name).chain(rules.iter().map(String::as_str)))
}

impl Setup {
    /// Takes what has been accepted, and remembers what must now be undone.
    pub fn declare(&mut self, new: Declared) {
        let old = std::mem::replace(&mut self.declared, new);
        self.dropped_options.extend(old.options.into_keys());
        self.dropped_options.retain(|name| !self.declared.options.contains_key(name));
        self.dropped_users.extend(old.users.into_keys());
        self.dropped_users.retain(|name| !self.declared.users.contains_key(name));
    }
}
