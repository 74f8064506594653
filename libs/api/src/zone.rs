//! Time zones by name, from the database that is built into the program.

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

/// A name that is not in the IANA database.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("is not a time zone; give a name such as UTC or Europe/Paris")]
pub struct UnknownZone;

/// A time zone that is known to exist. The default is UTC.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Zone(TimeZone);

impl Zone {
    pub fn time_zone(&self) -> &TimeZone {
        &self.0
    }

    pub fn name(&self) -> &str {
        self.0.iana_name().unwrap_or("UTC")
    }
}

impl Default for Zone {
    fn default() -> Self {
        Self(TimeZone::UTC)
    }
}

impl TryFrom<String> for Zone {
    type Error = UnknownZone;

    fn try_from(name: String) -> Result<Self, UnknownZone> {
        TimeZone::get(&name).ok().filter(|zone| !zone.is_unknown()).map(Self).ok_or(UnknownZone)
    }
}

impl From<Zone> for String {
    fn from(zone: Zone) -> Self {
        zone.name().to_owned()
    }
}
