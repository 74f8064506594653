//! Compresses the log of a busy server, which pays for every cycle that this takes from a core they share.

use std::io;

use zstd::bulk::Compressor;
use zstd::zstd_safe::{CParameter, ParamSwitch, compress_bound};

/// It looks for a match at every fifth byte. A log repeats itself at such length that few are lost.
const LEVEL: i32 = -4;
const PARAMETERS: [CParameter; 4] = [
    // The negative levels would store what does not repeat as it is, which makes a log a third larger.
    CParameter::LiteralCompressionMode(ParamSwitch::Enable),
    CParameter::MinMatch(7),
    // The table then fits the first-level cache.
    CParameter::HashLog(12),
    // Each batch has its seal's checksum, and the stored object a SHA-256.
    CParameter::ChecksumFlag(false),
];

/// Makes zstd frames of sealed batches that are in memory. It copies nothing, and works on the calling thread.
pub(crate) struct Framer {
    compressor: Compressor<'static>,
    frame: Vec<u8>,
}

impl Framer {
    pub(crate) fn new() -> io::Result<Self> {
        let mut compressor = Compressor::new(LEVEL)?;
        PARAMETERS.into_iter().try_for_each(|parameter| compressor.set_parameter(parameter))?;
        Ok(Self { compressor, frame: Vec::new() })
    }

    pub(crate) fn frame(&mut self, plain: &[u8]) -> io::Result<&[u8]> {
        self.frame.clear();
        self.frame.reserve(compress_bound(plain.len()));
        self.compressor.compress_to_buffer(plain, &mut self.frame)?;
        Ok(&self.frame)
    }
}
