//! What every back end on the network is given besides its address and its credentials.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use url::Url;

use super::Cause;

/// What a back end holds to.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How long a connection may carry nothing.
    pub silence: Duration,
    /// How long a transfer that has begun is tried again while it makes no progress.
    pub retry_for: Duration,
    /// How many keys to ask for at a time.
    pub page_keys: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { silence: Duration::from_secs(120), retry_for: Duration::from_secs(300), page_keys: 1_000 }
    }
}

#[derive(Clone, Default)]
pub struct Connection {
    pub limits: Limits,
    /// Authorities to trust besides the system's.
    pub ca_pem: Option<Vec<u8>>,
    /// Where the parts of a very large object wait, in nameless files. `None` means the system's temporary directory.
    pub scratch: Option<PathBuf>,
    pub findings: Findings,
}

/// What a bucket has shown of itself. Clones share it, so a target that is opened anew need not find it out again.
#[derive(Clone, Default)]
pub struct Findings(Arc<Mutex<Found>>);

#[derive(Default)]
pub(super) struct Found {
    pub(super) region: Option<String>,
    /// How many of its kind's checksums it has no use for.
    pub(super) checksums_passed_over: usize,
    pub(super) refuses_batches: bool,
    pub(super) is_versioned: bool,
}

impl Findings {
    /// Whether it keeps what is deleted as older versions.
    pub fn is_versioned(&self) -> bool {
        self.lock().is_versioned
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Found> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The variables through which a platform gives a pod its identity. They are passed in, so a back end goes looking for
/// an identity only where its caller says.
pub type Environment = BTreeMap<String, String>;

pub(super) fn variable<'a>(environment: &'a Environment, name: &str) -> Option<&'a str> {
    environment.get(name).map(String::as_str).filter(|value| !value.is_empty())
}

pub(super) fn parse_endpoint(endpoint: &str) -> Result<Url, Cause> {
    let usable = |url: &Url| {
        let bare = url.username().is_empty() && url.password().is_none() && url.query().or(url.fragment()).is_none();
        matches!(url.scheme(), "http" | "https") && bare && url.as_str().parse::<http::Uri>().is_ok()
    };
    let problem = "the endpoint and the bucket do not make a URL of http or https, with no user and no query";
    Ok(Url::parse(endpoint).ok().filter(usable).ok_or(problem)?)
}

/// The name goes into URLs as it is.
pub(super) fn check_name(what: &str, name: &str) -> Result<(), Cause> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    if name.is_empty() || name.starts_with('.') || !name.bytes().all(allowed) {
        return Err(format!("the {what} must be made of letters, digits, dots, hyphens and underscores").into());
    }
    Ok(())
}
