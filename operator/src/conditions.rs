//! Builds status conditions, so that one that has not changed compares equal to the stored one.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

/// An event's note holds 1,024 bytes.
const MAX_MESSAGE_BYTES: usize = 1000;

/// The answer to the question that a condition asks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    /// `None` is Unknown.
    holds: Option<bool>,
    reason: String,
    message: String,
}

impl Verdict {
    pub fn yes(reason: &str, message: impl AsRef<str>) -> Self {
        Self { holds: Some(true), ..Self::unknown(reason, message) }
    }

    pub fn no(reason: &str, message: impl AsRef<str>) -> Self {
        Self { holds: Some(false), ..Self::unknown(reason, message) }
    }

    pub fn unknown(reason: &str, message: impl AsRef<str>) -> Self {
        Self { holds: None, reason: reason.to_owned(), message: shorten(message.as_ref()) }
    }

    pub fn holds(&self) -> Option<bool> {
        self.holds
    }

    pub fn reason(&self) -> &str {
        &self.reason
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    pub fn with_message(self, message: &str) -> Self {
        Self { message: shorten(message), ..self }
    }

    pub fn into_true(self) -> Self {
        Self { holds: Some(true), ..self }
    }

    /// The transition time is taken from `previous`, unless the status differs.
    pub fn into_condition(
        self,
        kind: &str,
        generation: Option<i64>,
        previous: &[Condition],
        now: Timestamp,
    ) -> Condition {
        let status = self.holds.map_or("Unknown", |holds| if holds { "True" } else { "False" });
        let unchanged = find(previous, kind).filter(|condition| condition.status == status);
        Condition {
            type_: kind.to_owned(),
            status: status.to_owned(),
            reason: self.reason,
            message: self.message,
            observed_generation: generation,
            last_transition_time: unchanged.map_or_else(|| time(now), |old| old.last_transition_time.clone()),
        }
    }
}

pub fn find<'a>(conditions: &'a [Condition], kind: &str) -> Option<&'a Condition> {
    conditions.iter().find(|condition| condition.type_ == kind)
}

pub fn is_true(conditions: &[Condition], kind: &str) -> bool {
    find(conditions, kind).is_some_and(|condition| condition.status == "True")
}

/// Kubernetes stores whole seconds. A finer time would differ from the stored one on every pass.
pub fn time(exact: Timestamp) -> Time {
    Time(Timestamp::from_second(exact.as_second()).unwrap_or(exact))
}

/// Rounds down to a power of two, for a figure that drifts.
pub fn coarse(figure: u64) -> i64 {
    figure.checked_ilog2().map_or(0, |power| 1 << power.min(62))
}

pub fn shorten(message: &str) -> String {
    match message.floor_char_boundary(MAX_MESSAGE_BYTES) {
        end if end < message.len() => format!("{}...", &message[..end]),
        _ => message.to_owned(),
    }
}
