//! The encodings that editors save text files in.

use std::io::Read;

use encoding_rs_io::DecodeReaderBytesBuilder;

/// The text after a byte-order mark, as UTF-8. Without a mark, the bytes as they are.
pub fn decoding(file: impl Read) -> impl Read {
    DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(file)
}

pub fn decode(file: &[u8]) -> Vec<u8> {
    let mut text = Vec::new();
    decoding(file).read_to_end(&mut text).expect("memory can be read");
    text
}
