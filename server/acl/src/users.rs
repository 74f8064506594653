//! All users: who may log in, and who may make a call.

use std::collections::BTreeMap;

use perdure_store::command::{Group, Spec};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use crate::catalog::Catalog;
use crate::denial::{Denial, Reason, clipped};
use crate::password::Password;
use crate::rule::RuleError;
use crate::selector::Setting;
use crate::user::{DEFAULT_NAME, User};

/// Stands for one user until that user is deleted, and never for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UserId {
    slot: usize,
    serial: u64,
}

impl UserId {
    pub const DEFAULT: Self = Self { slot: 0, serial: 1 };
}

struct UserEntry {
    /// Of the user who is here, or was last.
    serial: u64,
    /// The same if that user may do anything; otherwise 0, which no user has.
    unrestricted_serial: u64,
    user: Option<User>,
}

pub struct Acl {
    pub(crate) setting: Setting,
    slots: Vec<UserEntry>,
    free_slots: Vec<usize>,
    ids: BTreeMap<Vec<u8>, UserId>,
    /// `requirepass`
    pub(crate) required_password: Option<Password>,
    is_open: bool,
}

impl Acl {
    /// Takes the rows of the command table, subcommands too, in the order of their ids. There is one user, `default`,
    /// who needs no password and may do anything.
    pub fn new(table: impl IntoIterator<Item = (Spec, Group)>, database_count: usize) -> Self {
        let setting = Setting { catalog: Catalog::new(table, database_count), grants_all_channels: false };
        let (slots, free_slots, ids) = Default::default();
        let mut acl = Self { setting, slots, free_slots, ids, required_password: None, is_open: true };
        acl.put(User::default(None, &acl.setting.catalog));
        acl
    }

    /// `acl-pubsub-default`: whether users and selectors that are made or reset from now on may use all channels.
    pub fn grant_all_channels_by_default(&mut self, grants: bool) {
        self.setting.grants_all_channels = grants;
    }

    /// `requirepass`: makes this the default user's only password. An empty one lets any password in.
    pub fn require_password(&mut self, password: &[u8]) {
        self.required_password = (!password.is_empty()).then(|| Password::of(password));
        if let Some(user) = self.user(UserId::DEFAULT) {
            self.put(User { passwords: self.required_password.map(|password| vec![password]), ..user.clone() });
        }
    }

    /// Whether a connection is the default user's without AUTH.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.is_open
    }

    /// False if it is `nopass`. Protected mode, and AUTH with one argument, ask this.
    pub fn default_user_has_password(&self) -> bool {
        self.user(UserId::DEFAULT).is_some_and(|user| user.passwords.is_some())
    }

    /// The error is the same, and the password is hashed, whether or not there is such a user.
    pub fn authenticate(&self, name: &[u8], password: &[u8]) -> Result<UserId> {
        let password = std::hint::black_box(Password::of(password));
        let id = self.find(name).filter(|&id| self.user(id).is_some_and(|user| user.accepts(password)));
        id.ok_or(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."))
    }

    pub fn find(&self, name: &[u8]) -> Option<UserId> {
        self.ids.get(name).copied()
    }

    /// None once the user has been deleted.
    pub fn name(&self, id: UserId) -> Option<&[u8]> {
        self.user(id).map(|user| &user.name[..])
    }

    /// Whether the user may make this call, whose arity was checked, to the table's row `row` from database `db`.
    #[inline]
    pub fn check(&self, user: UserId, row: usize, args: Args, db: usize) -> std::result::Result<(), Denial> {
        if self.slots[user.slot].unrestricted_serial == user.serial {
            return Ok(());
        }
        self.check_rules(user, row, args, db)
    }

    fn check_rules(&self, id: UserId, row: usize, args: Args, db: usize) -> std::result::Result<(), Denial> {
        let (catalog, user) = (&self.setting.catalog, self.user(id));
        let verdict = user.map_or(Err((Reason::Command, 0)), |user| user.check(catalog, row, args, db));
        verdict.map_err(|(reason, index)| {
            let object = if reason == Reason::Command { catalog.rows()[row].spec.name.as_bytes() } else { args[index] };
            let user = clipped(self.name(id).unwrap_or_default()).to_vec();
            Denial { reason, user, object: clipped(object).to_vec() }
        })
    }

    /// Whether the user may stay subscribed to a channel, a shard channel or a pattern.
    pub fn may_use_channel(&self, user: UserId, channel: &[u8], is_pattern: bool) -> bool {
        self.user(user).is_some_and(|user| user.all_selectors().any(|each| each.allows_channel(channel, is_pattern)))
    }

    /// Makes the user if need be, and applies all of the rules or none.
    pub fn set_user(&mut self, name: &[u8], rules: &[&[u8]]) -> std::result::Result<UserId, RuleError> {
        let user = self.named(name).map_or_else(|| User::new(name, &self.setting), |user| Ok(user.clone()))?;
        Ok(self.put(user.with_rules(rules, &self.setting)?))
    }

    fn user(&self, id: UserId) -> Option<&User> {
        self.slots.get(id.slot).filter(|slot| slot.serial == id.serial)?.user.as_ref()
    }

    pub(crate) fn named(&self, name: &[u8]) -> Option<&User> {
        self.user(self.find(name)?)
    }

    /// In the order of their names.
    pub(crate) fn users(&self) -> impl Iterator<Item = &User> {
        self.ids.values().filter_map(|&id| self.user(id))
    }

    /// Adds the user, or replaces the one of that name, whose id it keeps.
    pub(crate) fn put(&mut self, user: User) -> UserId {
        let id = *self.ids.entry(user.name.clone()).or_insert_with(|| {
            let slot = self.free_slots.pop().unwrap_or_else(|| {
                self.slots.push(UserEntry { serial: 0, unrestricted_serial: 0, user: None });
                self.slots.len() - 1
            });
            UserId { slot, serial: self.slots[slot].serial + 1 }
        });
        if user.name == DEFAULT_NAME {
            self.is_open = user.is_enabled && user.passwords.is_none();
        }
        let unrestricted_serial = if user.all_selectors().any(|each| each.is_unrestricted()) { id.serial } else { 0 };
        self.slots[id.slot] = UserEntry { serial: id.serial, unrestricted_serial, user: Some(user) };
        id
    }

    /// Whether there was such a user. It must not be the default one.
    pub(crate) fn remove(&mut self, name: &[u8]) -> bool {
        let Some(id) = self.ids.remove(name) else { return false };
        self.slots[id.slot] = UserEntry { serial: id.serial, unrestricted_serial: 0, user: None };
        self.free_slots.push(id.slot);
        true
    }
}
