//! What members tell each other.

use serde::{Deserialize, Serialize};

use crate::{Member, Members, Position, RunId, Standing, Version};

/// How a member stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Report {
    pub member: Member,
    /// Of the newest record that it has read.
    pub term: u64,
    pub vacant: bool,
    /// `None` while its server is down, loading or silent.
    pub holding: Option<Holding>,
    /// Its server is fenced at `holding`, and stays so until the Lease is past this version.
    pub ballot: Option<Version>,
    /// Its pod is about to stop.
    pub leaving: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Holding {
    pub run: RunId,
    pub position: Position,
    pub standing: Standing,
    /// The members, as its volume remembers them. Empty if it remembers none.
    pub members: Members,
    /// It takes the log of the primary of `term`.
    pub linked: bool,
    /// This process has led, or been linked. Had it restarted, it could not tell how much it missed.
    pub warm: bool,
}

impl Holding {
    /// False for a volume that is new, and has been given nothing since.
    pub(crate) fn has_data(&self) -> bool {
        self.standing != Standing::Lost || self.position != Position::default()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Hello {
    pub report: Report,
    /// The sender leads in its `term`, and asks for a confirmation.
    pub leads: bool,
    /// Its permit has not lapsed.
    pub has_permit: bool,
    /// This process of the receiver has all that the primary had at some time after it started.
    pub caught_up: Option<RunId>,
    /// Writes are held until the receiver has caught up, so it should look at its server now.
    pub hurry: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Reply {
    pub report: Report,
    /// It will declare no vacancy for [`crate::timing::EXPIRY`].
    pub confirms: bool,
}
