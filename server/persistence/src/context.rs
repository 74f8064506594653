//! What the server lends to persistence.

use perdure_store::keyspace::Keyspace;

use crate::clock::Now;
use crate::settings::Settings;

/// What persistence works on, lent for one call.
pub struct PersistContext<'a> {
    pub keyspace: &'a mut Keyspace,
    pub settings: &'a Settings,
    pub now: Now,
}
