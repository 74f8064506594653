//! A cache that waits because going on could lose data, and how a person lets it.

use serde::{Deserialize, Serialize};

use super::settings::Identity;

/// Every token begins with it, so that YAML never takes one for a number.
pub const TOKEN_PREFIX: &str = "loss-";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Hold {
    pub cause: HoldCause,
    /// What is missing, in sentences.
    pub reason: String,
    /// What the cache does once the loss is accepted, as in "start empty".
    pub remedy: String,
    /// The value of `spec.acceptLoss` that accepts it. It is new for each wait and each remedy, so a value that stays in
    /// a manifest accepts nothing else.
    pub token: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum HoldCause {
    /// A pod does not answer, or those that do may lack acknowledged writes.
    Election,
    /// A target cannot be read or restored from.
    Target,
    /// What there is to start from is known to be less than the cache had.
    Data,
}

impl Hold {
    /// All of it in words. A cache without a uid runs under `perdure run`.
    pub fn message(&self, cache: &Identity) -> String {
        let Self { reason, remedy, token, .. } = self;
        // The way out must fit a condition and an event, whatever a target has said.
        let reason = &reason[..reason.floor_char_boundary(if cache.uid.is_some() { 650 } else { usize::MAX })];
        let command = match cache.uid {
            Some(_) => format!(", or run: kubectl perdure -n {} accept-loss {}", cache.namespace, cache.name),
            None => String::new(),
        };
        format!("{reason} To accept the loss and {remedy}, set spec.acceptLoss to {token}{command}")
    }
}
