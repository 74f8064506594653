//! A target's age keys or passphrases.
//!
//! scrypt is too slow to run for each log segment. So with a passphrase, segments are encrypted to a random *session
//! key*. That key is encrypted with the passphrase once, and rides in each segment's age header, in a stanza that the
//! `age` program passes over:
//!
//! ```text
//! -> perdure-key <base64 of an age file that holds the session key>
//! ```
//!
//! Every object thus opens with the Secret alone, whatever else the archive has lost.

use std::collections::{HashSet, VecDeque};
use std::io::{self, BufRead, Read};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fmt, iter};

use age::secrecy::{ExposeSecret, SecretString};
use age::{DecryptError, Decryptor, EncryptError, Encryptor, Identity, Recipient, pq, scrypt, x25519};
use age_core::format::{FileKey, Stanza};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::{AGE, DecodeError, ZSTD};

/// scrypt takes 2^15 KiB. The `age` program's 18 would take four times what the sidecar may use.
const WORK_FACTOR: u8 = 15;
const SESSION_TAG: &str = "perdure-key";
const SESSIONS_KEPT: usize = 64;

/// Held while scrypt runs, so that its memory is needed only once.
static SCRYPT: Mutex<()> = Mutex::new(());
/// The session keys that this process has made or opened, newest first. They outlive a [`Keys`], because a Secret is
/// read afresh for each attempt.
static SESSIONS: Mutex<VecDeque<Arc<Session>>> = Mutex::new(VecDeque::new());

/// What an object is, which decides how a passphrase protects it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    /// Written now and then. `age --decrypt` opens it with the passphrase.
    Base,
    /// Written all the time, under a session key.
    Segment,
}

/// Its text never quotes a key.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeysError {
    #[error("line {0} is not an age secret key; `age-keygen` makes one, which starts with AGE-SECRET-KEY-")]
    NotAKey(usize),
    #[error("there is no age secret key; `age-keygen` makes one")]
    NoKey,
    #[error("a passphrase must be one line, and not empty")]
    BadPassphrase,
}

/// What encrypts new objects and decrypts old ones. The default encrypts nothing.
#[derive(Clone, Default)]
pub struct Keys {
    /// The first encrypts.
    secrets: Vec<Arc<Secret>>,
}

enum Secret {
    X25519(x25519::Identity),
    PostQuantum(Box<pq::Identity>),
    Passphrase(SecretString),
}

impl Keys {
    /// Reads an identity file as `age-keygen` writes it. The first key encrypts, and all decrypt.
    pub fn from_identities(text: &str) -> Result<Self, KeysError> {
        let lines = (1..).zip(text.lines().map(str::trim));
        let keys = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')).map(|(number, line)| {
            let key = line.parse().map(Secret::X25519);
            let key = key.or_else(|_| line.parse().map(|key| Secret::PostQuantum(Box::new(key))));
            key.map(Arc::new).map_err(|_| KeysError::NotAKey(number))
        });
        let secrets: Vec<_> = keys.collect::<Result<_, _>>()?;
        if secrets.is_empty() { Err(KeysError::NoKey) } else { Ok(Self { secrets }) }
    }

    /// `current` encrypts, and all decrypt.
    pub fn from_passphrases(current: &str, previous: &[&str]) -> Result<Self, KeysError> {
        let secrets = iter::once(&current).chain(previous).map(|&text| {
            // The `age` program reads one line.
            if text.is_empty() || text.contains(['\r', '\n']) {
                return Err(KeysError::BadPassphrase);
            }
            Ok(Arc::new(Secret::Passphrase(text.into())))
        });
        Ok(Self { secrets: secrets.collect::<Result<_, _>>()? })
    }

    /// Also decrypts with `older`. What encrypts stays the same, if anything did.
    pub fn or(mut self, older: Self) -> Self {
        self.secrets.extend(older.secrets);
        self
    }

    pub fn encrypts(&self) -> bool {
        !self.secrets.is_empty()
    }

    /// What [`super::encode`] does with these keys, in order.
    pub fn encodings(&self) -> Vec<String> {
        iter::once(ZSTD).chain(self.encrypts().then_some(AGE)).map(str::to_owned).collect()
    }

    /// How the name of an object that was encoded with these keys ends.
    pub fn suffix(&self) -> &'static str {
        if self.encrypts() { ".zst.age" } else { ".zst" }
    }

    pub(super) fn encryptor(&self, usage: Usage) -> io::Result<Encryptor> {
        match (self.secrets.first().map(Arc::as_ref), usage) {
            (Some(Secret::X25519(key)), _) => encryptor_for(&key.to_public()),
            (Some(Secret::PostQuantum(key)), _) => encryptor_for(&key.to_public()),
            (Some(Secret::Passphrase(passphrase)), Usage::Base) => passphrase_encryptor(passphrase),
            (Some(Secret::Passphrase(passphrase)), Usage::Segment) => encryptor_for(&*Session::own(passphrase)?),
            (None, _) => Err(io::Error::other("there is no key to encrypt with")),
        }
    }

    pub(super) fn decrypt<R: BufRead>(&self, input: R) -> Result<impl Read + use<R>, DecodeError> {
        if !self.encrypts() {
            return Err(DecodeError::NoKey("it is encrypted, and the target has no key or passphrase".to_owned()));
        }
        let reader = Decryptor::new_buffered(input).and_then(|file| file.decrypt(iter::once(&Opener(self) as _)));
        reader.map_err(|error| match error {
            DecryptError::NoMatchingKeys => {
                DecodeError::NoKey("none of the target's keys or passphrases opens it".to_owned())
            }
            DecryptError::ExcessiveWork { required, .. } => {
                DecodeError::Damaged(format!("its scrypt work factor is {required}, and the limit is {WORK_FACTOR}"))
            }
            error => DecodeError::Damaged(format!("its age header is not valid: {error}")),
        })
    }

    fn passphrases(&self) -> impl Iterator<Item = &SecretString> {
        self.secrets.iter().filter_map(|secret| match &**secret {
            Secret::Passphrase(passphrase) => Some(passphrase),
            _ => None,
        })
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Keys({} hidden)", self.secrets.len())
    }
}

type Unwrapped = Option<Result<FileKey, DecryptError>>;

/// Tries every secret, where age would stop at the first wrong passphrase.
struct Opener<'a>(&'a Keys);

impl Identity for Opener<'_> {
    fn unwrap_stanza(&self, stanza: &Stanza) -> Unwrapped {
        self.0.secrets.iter().find_map(|secret| match &**secret {
            Secret::X25519(key) => key.unwrap_stanza(stanza),
            Secret::PostQuantum(key) => key.unwrap_stanza(stanza),
            Secret::Passphrase(passphrase) => Passphrase(passphrase).unwrap_stanza(stanza),
        })
    }

    fn unwrap_stanzas(&self, stanzas: &[Stanza]) -> Unwrapped {
        let wrapped = stanzas.iter().find(|stanza| stanza.tag == SESSION_TAG).and_then(|stanza| stanza.args.first());
        match wrapped.and_then(|wrapped| Session::open(wrapped, self.0)) {
            Some(session) => session.key.unwrap_stanzas(stanzas),
            None => stanzas.iter().find_map(|stanza| self.unwrap_stanza(stanza)),
        }
    }
}

/// A passphrase for which being wrong is no error.
struct Passphrase<'a>(&'a SecretString);

impl Identity for Passphrase<'_> {
    fn unwrap_stanza(&self, stanza: &Stanza) -> Unwrapped {
        if stanza.tag != "scrypt" {
            return None;
        }
        let _turn = lock(&SCRYPT);
        let mut identity = scrypt::Identity::new(self.0.clone());
        identity.set_max_work_factor(WORK_FACTOR);
        identity.unwrap_stanza(stanza).filter(|outcome| !matches!(outcome, Err(DecryptError::DecryptionFailed)))
    }
}

struct Session {
    key: x25519::Identity,
    passphrase: SecretString,
    /// The stanza's argument.
    wrapped: String,
    /// Only a key that this process made is used to encrypt.
    own: bool,
}

impl Session {
    fn own(passphrase: &SecretString) -> io::Result<Arc<Self>> {
        if let Some(session) = Self::recall(|session| session.own && session.is_under(passphrase)) {
            return Ok(session);
        }
        #[expect(deprecated, reason = "the `age` programs in distributions do not read post-quantum keys yet")]
        let key = x25519::Identity::generate();
        let mut file = passphrase_encryptor(passphrase)?.wrap_output(Vec::new())?;
        io::Write::write_fmt(&mut file, format_args!("{}\n", key.to_string().expose_secret()))?;
        let wrapped = BASE64_STANDARD.encode(file.finish()?);
        Ok(Self { key, passphrase: passphrase.clone(), wrapped, own: true }.remember())
    }

    fn open(wrapped: &str, keys: &Keys) -> Option<Arc<Self>> {
        let known = |session: &Self| session.wrapped == wrapped && keys.passphrases().any(|one| session.is_under(one));
        Self::recall(known).or_else(|| {
            let file = BASE64_STANDARD.decode(wrapped).ok()?;
            keys.passphrases().find_map(|passphrase| {
                let text = age::decrypt(&Passphrase(passphrase), &file).ok()?;
                let key = str::from_utf8(&text).ok()?.trim().parse().ok()?;
                Some(Self { key, passphrase: passphrase.clone(), wrapped: wrapped.to_owned(), own: false }.remember())
            })
        })
    }

    fn is_under(&self, passphrase: &SecretString) -> bool {
        self.passphrase.expose_secret() == passphrase.expose_secret()
    }

    fn recall(wanted: impl Fn(&Self) -> bool) -> Option<Arc<Self>> {
        lock(&SESSIONS).iter().find(|session| wanted(session)).cloned()
    }

    fn remember(self) -> Arc<Self> {
        let session = Arc::new(self);
        let mut sessions = lock(&SESSIONS);
        sessions.push_front(session.clone());
        sessions.truncate(SESSIONS_KEPT);
        session
    }
}

impl Recipient for Session {
    fn wrap_file_key(&self, file_key: &FileKey) -> Result<(Vec<Stanza>, HashSet<String>), EncryptError> {
        let (mut stanzas, labels) = self.key.to_public().wrap_file_key(file_key)?;
        stanzas.push(Stanza { tag: SESSION_TAG.to_owned(), args: vec![self.wrapped.clone()], body: Vec::new() });
        Ok((stanzas, labels))
    }
}

fn encryptor_for(recipient: &dyn Recipient) -> io::Result<Encryptor> {
    Encryptor::with_recipients(iter::once(recipient)).map_err(io::Error::other)
}

fn passphrase_encryptor(passphrase: &SecretString) -> io::Result<Encryptor> {
    let _turn = lock(&SCRYPT);
    let mut recipient = scrypt::Recipient::new(passphrase.clone());
    recipient.set_work_factor(WORK_FACTOR);
    encryptor_for(&recipient)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
