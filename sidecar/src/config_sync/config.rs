//! Turns settings into the server's options and users, and those into redis.conf.

use std::os::unix::ffi::OsStrExt;

use perdure_api::contract::settings::LogFormat;

use super::load_failure;
use super::setup::{Account, Setup, line, user_line};
use crate::inputs::{Inputs, Site};
use crate::server::REPLICATION_USER;

pub const SAVE: &str = "save";
pub const PASSWORD: &str = "requirepass";
pub const BANDWIDTH: &str = "aof-rewrite-max-bandwidth";
pub const DEFAULT_USER: &str = "default";
const REPLICATION_RULES: &str = "+psync +replconf +ping";

pub type Options = Vec<(&'static str, String)>;

/// All that decides a server's options.
pub struct Config<'a> {
    pub site: &'a Site,
    pub inputs: &'a Inputs,
    pub setup: &'a Setup,
    /// That of the server's container, as the server last told it.
    pub memory_limit: Option<u64>,
    /// They go into the file, and are left alone in a running server.
    pub of_role: Options,
}

impl Config<'_> {
    /// The options that change with a plain CONFIG SET each, spelt as CONFIG GET gives them back.
    pub fn live_options(&self) -> Options {
        let (settings, persistence) = (&self.inputs.settings, &self.inputs.settings.persistence);
        let points = persistence.save_points.iter().map(|at| format!("{} {}", at.seconds, at.changes));
        self.ours(vec![
            ("appendfsync", persistence.appendfsync.to_string()),
            ("auto-aof-rewrite-percentage", persistence.rewrite.percentage.to_string()),
            ("auto-aof-rewrite-min-size", persistence.rewrite.min_size_bytes.to_string()),
            (BANDWIDTH, persistence.rewrite.max_bytes_per_second.to_string()),
            ("maxmemory", settings.maxmemory_within(self.memory_limit).to_string()),
            (SAVE, points.collect::<Vec<_>>().join(" ")),
            (PASSWORD, self.setup.password.clone().unwrap_or_default()),
            ("protected-mode", if settings.passwordless { "no" } else { "yes" }.to_owned()),
            ("log-format", if settings.log_format == LogFormat::Json { "json" } else { "legacy" }.to_owned()),
        ])
    }

    /// The options that must change together, in one CONFIG SET.
    pub fn listener_options(&self) -> Options {
        let port = self.site.port.to_string();
        let Some(tls) = &self.setup.tls else {
            return self.ours(vec![("port", port), ("tls-port", "0".into()), ("tls-replication", "no".into())]);
        };
        let client_certificates = self.setup.declared.options.get("tls-auth-clients");
        self.ours(vec![
            ("port", "0".into()),
            ("tls-port", port),
            ("tls-cert-file", tls.certificate.clone()),
            ("tls-key-file", tls.key.clone()),
            ("tls-ca-cert-file", tls.authority.clone()),
            ("tls-auth-clients", client_certificates.map_or("no".into(), |value| value.to_ascii_lowercase())),
            ("tls-replication", "yes".into()),
            ("replica-tls-server-name", tls.server_name.clone().unwrap_or_default()),
        ])
    }

    /// Each user that is kept in line, with the arguments of ACL SETUSER that do it.
    pub fn users(&self) -> Vec<(&str, Vec<String>)> {
        let declared = self.setup.declared.users.iter().map(|(name, account)| (name.as_str(), account.all_rules()));
        let default = (DEFAULT_USER, self.setup.passwords.rules());
        std::iter::once(default).chain(self.replication_user()).chain(declared).collect()
    }

    /// The config for the server's next start.
    ///
    /// While the newest data is in the log, the log is on whatever the settings say, until a snapshot has taken its place.
    pub fn render(&self, log_is_current: bool) -> String {
        let site = self.site;
        let has_log = self.inputs.settings.persistence.appendonly || log_is_current;
        let mut lines = vec![
            "# Written by perdure-sidecar from the PersistentCache. Edits here are undone.\n".to_owned(),
            line("dir", [site.data_dir.as_os_str().as_bytes()]),
            line("unixsocket", [site.socket_file.as_os_str().as_bytes()]),
            line("unixsocketperm", ["600"]),
            line("fatal-error-file", [load_failure::file(site).as_os_str().as_bytes()]),
            line("appendonly", [if has_log { "yes" } else { "no" }]),
            self.setup.declared.render(),
        ];
        lines.extend(site.bind.map(|address| line("bind", [address.to_string()])));
        let options = [self.listener_options(), self.live_options(), self.of_role.clone()];
        lines.extend(options.concat().into_iter().map(|(name, value)| match name {
            SAVE if !value.is_empty() => line(name, value.split(' ')),
            _ => line(name, [value]),
        }));
        if self.setup.passwords.are_several() {
            let rights = ["on", "~*", "&*", "+@all"].map(str::to_owned);
            lines.push(user_line(DEFAULT_USER, &[self.setup.passwords.rules(), rights.into()].concat()));
        }
        lines.extend(self.replication_user().map(|(name, rules)| user_line(name, &rules)));
        lines.concat()
    }

    fn ours(&self, mut options: Options) -> Options {
        options.retain(|(name, _)| !self.of_role.iter().any(|(theirs, _)| theirs == name));
        options
    }

    /// Its password is this pod's alone, so a replica that calls an address which the pod has left gives nothing away.
    fn replication_user(&self) -> Option<(&'static str, Vec<String>)> {
        let mut account = Account { rules: REPLICATION_RULES.to_owned(), ..Account::default() };
        let password = self.inputs.own_key(self.site)?.replication_password();
        account.passwords.rotate(&[&password], jiff::Timestamp::UNIX_EPOCH);
        Some((REPLICATION_USER, account.all_rules()))
    }
}
