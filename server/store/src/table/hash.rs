//! The keyed hash that places keys in tables.

use std::sync::OnceLock;

use siphasher::sip::SipHasher13;

static HASHER: OnceLock<SipHasher13> = OnceLock::new();

/// Keys the hash for the whole process, so that clients cannot choose colliding keys.
///
/// Returns false if something was hashed before, under the fixed key that keeps tests repeatable.
#[must_use]
pub fn set_hash_key(key: &[u8; 16]) -> bool {
    HASHER.set(SipHasher13::new_with_key(key)).is_ok()
}

/// The hash of a key. Tables keep their entries in this order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyHash(pub(super) u64);

impl KeyHash {
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        Self(HASHER.get_or_init(SipHasher13::new).hash(key))
    }

    pub fn bits(self) -> u64 {
        self.0
    }
}
