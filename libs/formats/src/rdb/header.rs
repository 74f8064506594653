//! The nine bytes that start a file.

use std::fmt;

pub const HEADER_LEN: usize = 9;

/// Whose meaning the type bytes from 22 up have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Redis,
    Valkey,
}

impl Dialect {
    fn magic(self) -> &'static str {
        match self {
            Self::Redis => "REDIS",
            Self::Valkey => "VALKEY",
        }
    }
}

/// A file's dialect and version. It displays as it is written: `REDIS0010`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub dialect: Dialect,
    pub version: u16,
}

impl Header {
    /// What we write if we can.
    pub const REDIS_10: Self = Self { dialect: Dialect::Redis, version: 10 };
    /// What we write if a hash has field expiry.
    pub const VALKEY_80: Self = Self { dialect: Dialect::Valkey, version: 80 };

    pub fn parse(bytes: &[u8; HEADER_LEN]) -> Option<Self> {
        [Dialect::Redis, Dialect::Valkey].into_iter().find_map(|dialect| {
            let digits = bytes.strip_prefix(dialect.magic().as_bytes())?;
            let version = digits
                .iter()
                .try_fold(0, |sum, digit| digit.is_ascii_digit().then(|| sum * 10 + u16::from(digit - b'0')))?;
            (version > 0).then_some(Self { dialect, version })
        })
    }

    pub fn to_bytes(self) -> [u8; HEADER_LEN] {
        let mut bytes = [0; HEADER_LEN];
        bytes.copy_from_slice(&self.to_string().as_bytes()[..HEADER_LEN]);
        bytes
    }

    pub(super) fn has_checksum(self) -> bool {
        self.version >= 5
    }
}

impl fmt::Display for Header {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let magic = self.dialect.magic();
        write!(f, "{magic}{:0digits$}", self.version, digits = HEADER_LEN - magic.len())
    }
}

/// The envelope that Valkey 9.2 can put around a compressed file.
pub(super) const COMPRESSED_MAGIC: &[u8] = b"VCS\x01";

/// Whether a file that starts with these bytes (six are enough) is meant as RDB, and not as commands.
pub fn has_magic(start: &[u8]) -> bool {
    [Dialect::Redis.magic().as_bytes(), Dialect::Valkey.magic().as_bytes(), COMPRESSED_MAGIC]
        .iter()
        .any(|magic| start.starts_with(magic))
}
