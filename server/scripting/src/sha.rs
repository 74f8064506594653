//! The names of cached scripts.

use sha1::{Digest, Sha1};

/// The SHA-1 of a script, as 40 lower-case hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sha([u8; 40]);

impl Sha {
    pub fn of(source: &[u8]) -> Self {
        let digest = Sha1::digest(source);
        Self(std::array::from_fn(|at| {
            let nibble = if at % 2 == 0 { digest[at / 2] >> 4 } else { digest[at / 2] & 15 };
            b"0123456789abcdef"[usize::from(nibble)]
        }))
    }

    pub(crate) fn from_client(text: &[u8]) -> Option<Self> {
        let mut digits = <[u8; 40]>::try_from(text).ok()?;
        digits.make_ascii_lowercase();
        Some(Self(digits))
    }
}

impl AsRef<[u8]> for Sha {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
