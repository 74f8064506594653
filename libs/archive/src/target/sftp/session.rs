//! The SSH connection with its SFTP channel, and the files that are open on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use russh::client::{self, Handle, Handler};
use russh::kex;
use russh::keys::{HashAlg, PrivateKey, PrivateKeyWithHashAlg, PublicKeyOrCertificate};
use russh_sftp::client::RawSftpSession;
use russh_sftp::client::error::Error;
use russh_sftp::extensions::FSYNC;
use russh_sftp::protocol::{FileAttributes, OpenFlags, Packet, StatusCode};
use tokio::sync::Mutex;
use tokio_util::io::InspectReader;

use super::host_keys::HostKeys;
use crate::target::fault::Fault;
use crate::target::retry::{Pulse, Retries, Stake};
use crate::target::{Cause, Limits};

const POSIX_RENAME: &str = "posix-rename@openssh.com";
const KEEPALIVE: Duration = Duration::from_secs(30);
/// russh's own limit for a request runs from when it is queued, behind any number of blocks. [`Session::watch`] has ours.
const NO_TIMEOUT_SECONDS: u64 = 365 * 86_400;
/// russh's default leaves out the NIST curves. Azure has no Curve25519, and some policies of AWS Transfer have only
/// Diffie-Hellman, which is the slowest.
const KEY_EXCHANGES: &[kex::Name] = &[
    kex::CURVE25519,
    kex::CURVE25519_PRE_RFC_8731,
    kex::ECDH_SHA2_NISTP256,
    kex::ECDH_SHA2_NISTP384,
    kex::ECDH_SHA2_NISTP521,
    kex::DH_G16_SHA512,
    kex::DH_G14_SHA256,
    kex::DH_GEX_SHA256,
    kex::DH_G18_SHA512,
    kex::EXTENSION_SUPPORT_AS_CLIENT,
    kex::EXTENSION_OPENSSH_STRICT_KEX_AS_CLIENT,
];

pub(super) struct Login {
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) user: String,
    pub(super) key: Arc<PrivateKey>,
    pub(super) host_keys: HostKeys,
    pub(super) silence: Duration,
}

/// Connects when it is first used, and again after the connection has broken.
pub(super) struct Link {
    login: Login,
    limits: Limits,
    session: Mutex<Option<Arc<Session>>>,
}

impl Link {
    pub(super) fn new(login: Login, limits: Limits) -> Self {
        Self { login, limits, session: Mutex::default() }
    }

    pub(super) fn login(&self) -> &Login {
        &self.login
    }

    pub(super) fn limits(&self) -> Limits {
        self.limits
    }

    /// Does some work that is safe to repeat, and does it again on a new connection if this one breaks.
    pub(super) async fn ask<T, F: Future<Output = Result<T, Cause>>>(
        &self,
        stake: Stake,
        work: impl Fn(Arc<Session>) -> F,
    ) -> Result<T, Cause> {
        let mut retries = Retries::new(self.limits, stake);
        loop {
            let error = match self.session().await {
                Ok(session) => match session.watch(work(session.clone())).await {
                    Ok(value) => return Ok(value),
                    Err(error) => error,
                },
                Err(error) => error,
            };
            retries.pause(error).await?;
        }
    }

    async fn session(&self) -> Result<Arc<Session>, Cause> {
        let mut held = self.session.lock().await;
        let session = match held.take().filter(|session| session.is_usable()) {
            Some(session) => session,
            None => Arc::new(Session::open(&self.login).await?),
        };
        Ok(held.insert(session).clone())
    }

    /// Returns whether the file is gone.
    pub(super) async fn remove_if_connected(&self, path: &str) -> bool {
        let Some(session) = self.session.lock().await.clone().filter(|session| session.is_usable()) else {
            return false;
        };
        session.watch(session.remove(path)).await.is_ok()
    }
}

pub(super) fn is_status<T>(code: StatusCode, outcome: &Result<T, Error>) -> bool {
    matches!(outcome, Err(Error::Status(status)) if status.status_code == code)
}

pub(super) struct Session {
    pub(super) sftp: RawSftpSession,
    ssh: Handle<HostKeys>,
    can_sync: bool,
    can_replace: bool,
    broken: AtomicBool,
    /// Beats with each answer of the SFTP server.
    pulse: Pulse,
    silence: Duration,
}

impl Handler for HostKeys {
    type Error = Cause;

    async fn check_server_key(&mut self, shown: &PublicKeyOrCertificate) -> Result<bool, Cause> {
        let PublicKeyOrCertificate::PublicKey { key, .. } = shown else { return Ok(false) };
        self.check(key)?;
        Ok(true)
    }
}

impl Session {
    pub(super) async fn open(login: &Login) -> Result<Self, Cause> {
        let opened = tokio::time::timeout(login.silence, Self::log_in(login)).await;
        opened.map_err(|_| Fault::Silent(login.silence))?.map_err(|error| match error.downcast_ref() {
            None | Some(russh::Error::NoCommonAlgo { .. }) => error,
            Some(_) => Fault::broken(&*error).into(),
        })
    }

    async fn log_in(login: &Login) -> Result<Self, Cause> {
        let mut config = client::Config { keepalive_interval: Some(KEEPALIVE), nodelay: true, ..Default::default() };
        config.preferred.key.to_mut().retain(|algorithm| login.host_keys.may_use(algorithm));
        config.preferred.kex = KEY_EXCHANGES.into();
        let address = (login.host.as_str(), login.port);
        let mut ssh = client::connect(Arc::new(config), address, login.host_keys.clone()).await?;
        let hash = match login.key.algorithm().is_rsa() {
            true => ssh.best_supported_rsa_hash().await?.flatten().or(Some(HashAlg::Sha256)),
            false => None,
        };
        let key = PrivateKeyWithHashAlg::new(login.key.clone(), hash);
        if !ssh.authenticate_publickey(&login.user, key).await?.success() {
            if ssh.is_closed() {
                return Err(russh::Error::Disconnect.into());
            }
            return Err(format!("the server does not accept the key for user {:?}", login.user).into());
        }
        let channel = ssh.channel_open_session().await?;
        channel.request_subsystem(true, "sftp").await?;
        let pulse = Pulse::new();
        let beats = pulse.clone();
        let sftp = RawSftpSession::new(InspectReader::new(channel.into_stream(), move |_| beats.beat()));
        sftp.set_timeout(NO_TIMEOUT_SECONDS);
        let started = sftp.init().await;
        let extensions =
            started.map_err(|error| Fault::Broken(format!("the server does not start SFTP: {error}")))?.extensions;
        let (can_sync, can_replace) = (extensions.contains_key(FSYNC), extensions.contains_key(POSIX_RENAME));
        Ok(Self { sftp, ssh, can_sync, can_replace, broken: AtomicBool::new(false), pulse, silence: login.silence })
    }

    /// Runs requests for as long as the server answers any. The work must wait for nothing else.
    pub(super) async fn watch<T>(&self, work: impl Future<Output = Result<T, Cause>>) -> Result<T, Cause> {
        self.pulse.watch(self.silence, work).await.inspect_err(|_| self.broken.store(true, Ordering::Relaxed))?
    }

    pub(super) fn is_usable(&self) -> bool {
        !self.ssh.is_closed() && !self.broken.load(Ordering::Relaxed)
    }

    /// Words an error. Any but a refusal by the server ends the use of this session.
    pub(super) fn fault(&self, error: Error) -> Cause {
        if let Error::Status(status) = &error {
            let said = Some(status.error_message.clone()).filter(|message| !message.is_empty());
            return Fault::Denied(said.unwrap_or_else(|| status.status_code.to_string())).into();
        }
        self.broken.store(true, Ordering::Relaxed);
        Fault::Broken(format!("the connection broke ({error})")).into()
    }

    /// `None` if the server answers with this status.
    pub(super) fn unless<T>(&self, code: StatusCode, outcome: Result<T, Error>) -> Result<Option<T>, Cause> {
        if is_status(code, &outcome) { Ok(None) } else { outcome.map(Some).map_err(|error| self.fault(error)) }
    }

    /// Follows links.
    pub(super) async fn stat(&self, path: &str) -> Result<Option<FileAttributes>, Cause> {
        Ok(self.unless(StatusCode::NoSuchFile, self.sftp.stat(path).await)?.map(|found| found.attrs))
    }

    pub(super) async fn remove(&self, path: &str) -> Result<bool, Cause> {
        Ok(self.unless(StatusCode::NoSuchFile, self.sftp.remove(path).await)?.is_some())
    }

    pub(super) async fn rename(&self, from: &str, to: &str) -> Result<(), Cause> {
        if !self.can_replace {
            match self.sftp.rename(from, to).await {
                // Plain SFTP renames to fresh names only.
                Err(Error::Status(_)) if self.stat(to).await?.is_some() => drop(self.remove(to).await?),
                renamed => return renamed.map(drop).map_err(|error| self.fault(error)),
            }
            return self.sftp.rename(from, to).await.map(drop).map_err(|error| self.fault(error));
        }
        let field = |text: &str| [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat();
        match self.sftp.extended(POSIX_RENAME, [field(from), field(to)].concat()).await {
            Ok(Packet::Status(status)) if status.status_code == StatusCode::Ok => Ok(()),
            Ok(Packet::Status(status)) => Err(self.fault(status.into())),
            other => Err(self.fault(other.err().unwrap_or(Error::UnexpectedPacket))),
        }
    }

    /// Makes a folder's entries durable where the server can: OpenSSH opens a folder like a file, and others refuse.
    pub(super) async fn sync_folder(self: &Arc<Self>, path: &str) -> Result<(), Cause> {
        if !self.can_sync {
            return Ok(());
        }
        let synced = async {
            let opened = self.sftp.open(path, OpenFlags::READ, FileAttributes::empty()).await?;
            self.sftp.fsync(self.own(opened.handle).handle()).await
        };
        match synced.await {
            Ok(_) | Err(Error::Status(_)) => Ok(()),
            Err(error) => Err(self.fault(error)),
        }
    }

    pub(super) fn own(self: &Arc<Self>, handle: String) -> Open {
        Open { session: self.clone(), handle: Some(handle) }
    }
}

/// A file or folder on the server. Dropping it closes it.
pub(super) struct Open {
    pub(super) session: Arc<Session>,
    handle: Option<String>,
}

impl Open {
    pub(super) fn handle(&self) -> String {
        self.handle.clone().unwrap_or_default()
    }

    /// Some servers store a file only when it is closed, and report a failure only then.
    pub(super) async fn sync_and_close(mut self) -> Result<(), Cause> {
        let session = self.session.clone();
        if session.can_sync {
            session.sftp.fsync(self.handle()).await.map_err(|error| session.fault(error))?;
        }
        session.sftp.close(self.handle.take().unwrap_or_default()).await.map(drop).map_err(|error| session.fault(error))
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        if let (Some(handle), Ok(runtime)) = (self.handle.take(), tokio::runtime::Handle::try_current()) {
            let session = self.session.clone();
            runtime
                .spawn(async move { tokio::time::timeout(session.silence, session.sftp.close(handle)).await.is_ok() });
        }
    }
}
