//! Why a request failed: by whether it is worth repeating, and in words that hold no secret.

use std::error::Error;
use std::fmt;
use std::time::Duration;

use http::header::RETRY_AFTER;
use http::{HeaderMap, StatusCode};

const MAX_EXPLANATION_CHARS: usize = 600;
/// The request was spoilt on its way, or the service stumbled, whatever the status says.
const PASSING_CODES: [&str; 8] = [
    "BadDigest",
    "IncompleteBody",
    "InternalError",
    "Md5Mismatch",
    "RequestTimeout",
    "SlowDown",
    "XAmzContentChecksumMismatch",
    "XAmzContentSHA256Mismatch",
];

/// An error with none of these among its causes is final.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("{0}")]
    Broken(String),
    #[error("the request timed out after {0:?} of silence")]
    Silent(Duration),
    #[error("{0}")]
    Reply(Reply),
    /// An SFTP server's no.
    #[error("{0}")]
    Denied(String),
}

/// An HTTP service's answer that is no success.
#[derive(Debug)]
pub(super) struct Reply {
    pub(super) status: StatusCode,
    code: Option<String>,
    message: Option<String>,
    /// Where S3 says that the bucket is, if the request went elsewhere.
    pub(super) region: Option<String>,
    pub(super) retry_after: Option<Duration>,
}

impl Fault {
    pub(super) fn within<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a Self> {
        std::iter::successors(Some(error), |&cause| cause.source()).find_map(|cause| cause.downcast_ref())
    }

    pub(super) fn broken(error: &(dyn Error + 'static)) -> Self {
        Self::Broken(explain(error))
    }

    /// Whether the service has understood the request and will not have it.
    pub(super) fn is_refusal(&self) -> bool {
        match self {
            Self::Reply(reply) => !reply.may_pass() && reply.status != StatusCode::NOT_FOUND,
            Self::Denied(_) => true,
            Self::Broken(_) | Self::Silent(_) => false,
        }
    }
}

impl Reply {
    pub(super) fn new(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Self {
        let text = String::from_utf8_lossy(body);
        let header = |name: &str| Some(headers.get(name)?.to_str().ok()?.to_owned());
        let element = |name: &str| Some(text.split_once(&format!("<{name}>"))?.1.split(['<', '\n']).next()?.to_owned());
        let code = element("Code").or_else(|| header("x-ms-error-code"));
        // The rest of an error document can echo the request's credentials. Google's details name the missing right.
        let message = match code {
            Some(_) => [element("Message"), element("Details")].into_iter().flatten().reduce(|a, b| format!("{a} {b}")),
            None => Some(text.trim().chars().take(MAX_EXPLANATION_CHARS).collect()),
        };
        // A region that one must opt in to may be named only in the message.
        let constraint =
            message.as_deref().and_then(|it| it.strip_prefix("The ")?.split_once(" location constraint is"));
        let region = header("x-amz-bucket-region").or_else(|| element("Region"));
        let region = region.or(constraint.map(|(region, _)| region.to_owned()));
        let is_misdirected = matches!(status.as_u16(), 301 | 307 | 400);
        Self {
            status,
            code,
            message: message.filter(|message| !message.is_empty()),
            region: region.filter(|_| is_misdirected),
            retry_after: header(RETRY_AFTER.as_str()).and_then(|it| it.parse().ok()).map(Duration::from_secs),
        }
    }

    pub(super) fn within<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a Self> {
        match Fault::within(error)? {
            Fault::Reply(reply) => Some(reply),
            _ => None,
        }
    }

    fn is_one_of(&self, codes: &[&str]) -> bool {
        self.code.as_deref().is_some_and(|code| codes.contains(&code))
    }

    pub(super) fn may_pass(&self) -> bool {
        matches!(self.status.as_u16(), 408 | 429 | 500 | 502..=504) || self.is_one_of(&PASSING_CODES)
    }

    /// Whether the service asks for a slower pace.
    pub(super) fn is_throttling(&self) -> bool {
        matches!(self.status.as_u16(), 429 | 503) || self.is_one_of(&["SlowDown"])
    }

    /// Whether it is the form of the request that the service objects to.
    pub(super) fn is_objection(&self) -> bool {
        matches!(self.status.as_u16(), 400 | 501) && !self.may_pass()
    }

    /// A bucket that is not there gets the same status as an object that is not.
    pub(super) fn is_missing(&self) -> bool {
        self.status == StatusCode::NOT_FOUND && !self.is_one_of(&["NoSuchBucket", "ContainerNotFound"])
    }

    /// What to do, if the object is in a class of storage that cannot be read at once.
    pub(super) fn thaw(&self) -> Option<&'static str> {
        match self.code.as_deref()? {
            "InvalidObjectState" => Some("thaw it with `aws s3api restore-object`"),
            "BlobArchived" | "BlobBeingRehydrated" => Some("thaw it with `az storage blob set-tier --tier Hot`"),
            _ => None,
        }
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.code {
            Some(code) => f.write_str(code)?,
            None => write!(f, "{}", self.status)?,
        }
        self.message.iter().try_for_each(|message| write!(f, ": {message}"))?;
        self.region.iter().try_for_each(|region| write!(f, " (the bucket is in {region})"))
    }
}

/// An error with its root cause, such as "Connection refused". A URL is cut down to its path, because the rest can be a
/// credential.
pub(super) fn explain(error: &(dyn Error + 'static)) -> String {
    let text = error.to_string();
    let root = std::iter::successors(error.source(), |&cause| cause.source()).last().map(ToString::to_string);
    let whole = match (Fault::within(error), root) {
        (Some(fault), _) => fault.to_string(),
        (None, Some(root)) if !text.contains(&root) => format!("{root} ({text})"),
        _ => text,
    };
    let words = whole.split_whitespace().map(|word| word.split_once('?').map_or(word, |(path, _)| path));
    words.collect::<Vec<_>>().join(" ").chars().take(MAX_EXPLANATION_CHARS).collect()
}
