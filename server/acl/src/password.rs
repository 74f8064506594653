//! A password, known only by its digest.

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

/// Has no `Debug`, since a digest lets a weak password be guessed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Password([u8; 32]);

impl Password {
    pub fn of(text: &[u8]) -> Self {
        Self(Sha256::digest(text).into())
    }

    /// From 64 lower-case hexadecimal digits.
    pub fn from_hex(text: &[u8]) -> Option<Self> {
        let digit = |byte: u8| DIGITS.iter().position(|&digit| digit == byte).map(|value| value as u8);
        let (pairs, []) = text.as_chunks() else { return None };
        let bytes: Option<Vec<_>> = pairs.iter().map(|&[high, low]| Some(digit(high)? << 4 | digit(low)?)).collect();
        bytes?.try_into().ok().map(Self)
    }

    pub fn to_hex(self) -> Vec<u8> {
        hex(&self.0)
    }

    /// Takes a time that tells nothing of which password matched, or how nearly.
    pub fn is_among(self, passwords: &[Self]) -> bool {
        passwords.iter().fold(Choice::from(0), |found, password| found | password.0.ct_eq(&self.0)).into()
    }
}

const DIGITS: &[u8; 16] = b"0123456789abcdef";

pub fn hex(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]).map(|digit| DIGITS[usize::from(digit)]).collect()
}
