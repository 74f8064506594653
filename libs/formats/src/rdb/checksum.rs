//! The CRC-64 that ends a file, for a writer that chooses its header last.

use crc_fast::{CrcAlgorithm, Digest};

use super::Header;

pub(super) const ALGORITHM: CrcAlgorithm = CrcAlgorithm::Crc64Redis;

/// Runs over everything after the header, up to and including the end marker.
#[derive(Clone, Debug)]
pub struct Checksum {
    digest: Digest,
    len: u64,
}

impl Checksum {
    pub fn new() -> Self {
        Self { digest: Digest::new(ALGORITHM), len: 0 }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.digest.update(bytes);
        self.len += bytes.len() as u64;
    }

    /// The last eight bytes of a file that starts with `header`.
    pub fn finish(&self, header: Header) -> [u8; 8] {
        let of_header = crc_fast::checksum(ALGORITHM, &header.to_bytes());
        crc_fast::checksum_combine(ALGORITHM, of_header, self.digest.finalize(), self.len).to_le_bytes()
    }
}

impl Default for Checksum {
    fn default() -> Self {
        Self::new()
    }
}
