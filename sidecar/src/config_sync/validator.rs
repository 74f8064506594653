//! Turns desired settings into a setup. Whatever is wrong keeps its last good value and is reported; the rest goes ahead.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use perdure_archive::PRIVATE_DIR;
use perdure_restore::RestoreError;
use perdure_runtime::file;
use perdure_runtime::server_options::{self, OptionTable};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::desired::DesiredConfig;
use super::passwords::Passwords;
use super::setup::{Account, Declared, Setup};
use super::tls::TlsFiles;
use super::{passwords, tls};
use crate::Error;
use crate::inputs::Site;

const SETUP_FILE: &str = "setup.json";
const MAX_VERDICTS: usize = 256;

type Options = BTreeMap<String, String>;

pub struct ConfigValidator {
    /// Beside the config, where the setup outlives the sidecar.
    dir: PathBuf,
    /// On the volume: the options for the start only with which its data was last loaded.
    proven_file: PathBuf,
    setup: Setup,
    /// Empty until there is an option to look up.
    catalog: OptionTable,
    /// The program's answers, by the lines that it was shown.
    verdicts: BTreeMap<String, Option<String>>,
    retreat: Option<Retreat>,
}

/// Options for the start only that are valid, but with which the data did not load.
struct Retreat {
    from: Options,
    to: Options,
    cause: String,
}

impl ConfigValidator {
    pub fn new(site: &Site) -> Self {
        let dir = site.config_file.with_file_name("");
        let proven_file = site.data_dir.join(PRIVATE_DIR).join("loaded-with.json");
        let setup = read(&dir.join(SETUP_FILE)).unwrap_or_default();
        Self { dir, proven_file, setup, catalog: OptionTable::new(), verdicts: BTreeMap::new(), retreat: None }
    }

    pub fn setup(&self) -> &Setup {
        &self.setup
    }

    pub fn catalog(&self) -> &OptionTable {
        &self.catalog
    }

    /// Returns the faults, each with the field that it is in.
    pub async fn revise(&mut self, desired: &DesiredConfig) -> Vec<String> {
        let (now, mut faults) = (Timestamp::now(), Vec::new());
        faults.extend(self.take_password(desired, now).err().map(|fault| format!("spec.auth: {fault}")));
        faults.extend(self.take_certificate(desired).err().map(|fault| format!("spec.tls: {fault}")));
        let users = self.wanted_users(desired, now, &mut faults);
        if let Err(error) = self.take_declared(desired.inputs.settings.config.clone(), users, &mut faults).await {
            faults.push(format!("spec.config and spec.auth.users cannot be checked: {error}"));
        }
        faults
    }

    pub fn store(&self) -> Result<(), Error> {
        write(&self.dir.join(SETUP_FILE), &self.setup)
    }

    /// The running server has all of the setup, but for these options.
    pub fn record_applied(&mut self, pending_restart: &[String]) {
        self.setup.dropped_users.clear();
        self.setup.dropped_options.retain(|name| pending_restart.contains(name));
        tls::remove_others(&self.dir, self.setup.tls.as_ref());
        if pending_restart.is_empty() && (self.setup.declared.options.is_empty() || !self.catalog.is_empty()) {
            // On a full volume, the next retreat goes further back or is not made.
            let _ = write(&self.proven_file, &self.for_start_only(&self.setup.declared.options));
        }
    }

    /// The server did not load its data with the present setup, though its files are sound.
    pub fn record_failed_start(&mut self, cause: &str) {
        let from = self.for_start_only(&self.setup.declared.options);
        if let Some(to) = read(&self.proven_file).filter(|proven| *proven != from) {
            self.retreat = Some(Retreat { from, to, cause: cause.to_owned() });
        }
    }

    fn for_start_only(&self, options: &Options) -> Options {
        let mut options = options.clone();
        options.retain(|name, _| self.catalog.get(name).is_some_and(|facts| facts.needs_restart));
        options
    }

    fn take_password(&mut self, desired: &DesiredConfig, now: Timestamp) -> Result<(), String> {
        let (inputs, setup) = (&desired.inputs, &mut self.setup);
        let mounted = || Vec::from_iter(inputs.password.as_deref());
        let given = match &inputs.settings.password_secret {
            Some(name) => desired.secret(name).and_then(|secret| passwords::in_secret(name, secret)),
            None if inputs.settings.passwordless => Ok(Vec::new()),
            None => Ok(mounted()),
        };
        // A mounted password may be older than the one in force, but it is better than none.
        if let Some(given) = given.clone().ok().or_else(|| setup.password.is_none().then(mounted)) {
            setup.password = given.first().map(|&main| main.to_owned());
            setup.passwords.rotate(&given, now);
        }
        setup.passwords.expire(inputs.settings.password_overlap, now);
        given.map(drop)
    }

    fn take_certificate(&mut self, desired: &DesiredConfig) -> Result<(), String> {
        let settings = &desired.inputs.settings;
        let Some(name) = settings.tls.as_ref().map(|tls| &tls.secret) else {
            self.setup.tls = None;
            return Ok(());
        };
        let files = TlsFiles::install(&self.dir, &settings.cache, desired.secret(name)?, self.setup.tls.as_ref());
        let files = self.setup.tls.insert(files.map_err(|problem| format!("Secret {name} {problem}"))?);
        if files.server_name.is_none() && settings.replication.instances > 1 {
            return Err(format!("the certificate in Secret {name} has no DNS name, which replicas need to check it"));
        }
        Ok(())
    }

    fn wanted_users(
        &self,
        desired: &DesiredConfig,
        now: Timestamp,
        faults: &mut Vec<String>,
    ) -> BTreeMap<String, Account> {
        let (settings, mut accounts) = (&desired.inputs.settings, BTreeMap::new());
        for user in &settings.users {
            let known = self.setup.declared.users.get(&user.name);
            let mut passwords = known.map_or_else(Passwords::default, |known| known.passwords.clone());
            let name = &user.password_secret;
            match desired.secret(name).and_then(|secret| passwords::in_secret(name, secret)) {
                Ok(given) => passwords.rotate(&given, now),
                Err(fault) => {
                    faults.push(format!("spec.auth.users[{}]: {fault}", user.name));
                    if known.is_none() {
                        continue;
                    }
                }
            }
            passwords.expire(settings.password_overlap, now);
            accounts.insert(user.name.clone(), Account { rules: user.rules.clone(), passwords });
        }
        accounts
    }

    async fn take_declared(
        &mut self,
        mut options: Options,
        users: BTreeMap<String, Account>,
        faults: &mut Vec<String>,
    ) -> Result<(), Error> {
        let has_options = !(options.is_empty() && self.setup.declared.options.is_empty());
        if self.catalog.is_empty() && (has_options || !self.setup.dropped_options.is_empty()) {
            self.catalog = server_options::list_options().await?;
        }
        let for_start_only = self.for_start_only(&options);
        self.retreat.take_if(|retreat| retreat.from != for_start_only);
        if let Some(Retreat { from, to, cause }) = &self.retreat {
            options.retain(|name, _| !from.contains_key(name));
            options.extend(to.clone());
            faults
                .push(format!("spec.config: the server is back on its earlier options, as it did not start: {cause}"));
        }
        let wanted = Declared { options, users };
        let is_sound = self.find_fault(&wanted).await?.is_none();
        let accepted = if is_sound { wanted } else { self.sound_part(wanted, faults).await? };
        self.setup.declare(accepted);
        Ok(())
    }

    /// Goes from what was accepted towards what is wanted one change at a time, and takes back each that is refused.
    async fn sound_part(&mut self, wanted: Declared, faults: &mut Vec<String>) -> Result<Declared, Error> {
        let mut sound = self.setup.declared.clone();
        sound.users.retain(|name, _| wanted.users.contains_key(name));
        let gone: Vec<_> = sound.options.keys().filter(|name| !wanted.options.contains_key(*name)).cloned().collect();
        let changes = wanted.options.into_iter().map(|(name, value)| (name, Some(value)));
        for (name, value) in gone.into_iter().map(|name| (name, None)).chain(changes) {
            let mut next = sound.clone();
            next.options.remove(&name);
            next.options.extend(value.map(|value| (name.clone(), value)));
            self.advance(&mut sound, next, format!("spec.config.{name}"), faults).await?;
        }
        for (name, account) in wanted.users {
            // Bad rules must not keep an old password alive.
            if let Some(known) = sound.users.get_mut(&name) {
                known.passwords = account.passwords.clone();
            }
            let mut next = sound.clone();
            next.users.insert(name.clone(), account);
            self.advance(&mut sound, next, format!("spec.auth.users[{name}].rules"), faults).await?;
        }
        Ok(sound)
    }

    async fn advance(
        &mut self,
        sound: &mut Declared,
        next: Declared,
        field: String,
        faults: &mut Vec<String>,
    ) -> Result<(), Error> {
        if next != *sound {
            match self.find_fault(&next).await? {
                Some(fault) => faults.push(format!("{field}: {fault}")),
                None => *sound = next,
            }
        }
        Ok(())
    }

    async fn find_fault(&mut self, declared: &Declared) -> Result<Option<String>, Error> {
        if *declared == self.setup.declared || *declared == Declared::default() {
            return Ok(None);
        }
        let lines = declared.render();
        if let Some(verdict) = self.verdicts.get(&lines) {
            return Ok(verdict.clone());
        }
        let verdict = server_options::find_fault(&lines).await?;
        if self.verdicts.len() == MAX_VERDICTS {
            self.verdicts.clear();
        }
        self.verdicts.insert(lines, verdict.clone());
        Ok(verdict)
    }
}

fn read<T: DeserializeOwned>(path: &Path) -> Option<T> {
    serde_json::from_slice(&fs::read(path).ok()?).ok()
}

fn write(path: &Path, value: &impl Serialize) -> Result<(), Error> {
    Ok(file::replace(path, &serde_json::to_vec(value).map_err(|error| RestoreError::input(path, error))?)?)
}
