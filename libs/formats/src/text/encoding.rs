//! The encodings that editors save text files in.

use std::borrow::Cow;

const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

/// How a text file is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    /// UTF-8, or any other superset of ASCII.
    Bytes {
        bom: bool,
    },
    Utf16 {
        big_endian: bool,
        bom: bool,
    },
}

/// A file's text without its byte-order mark: UTF-16 becomes UTF-8, and any other bytes are kept.
pub fn decode(file: &[u8]) -> Cow<'_, [u8]> {
    Encoding::detect(file).decode(file)
}

impl Encoding {
    /// Goes by the byte-order mark. Without one, UTF-16 shows in its first character, which is ASCII in our files.
    pub fn detect(file: &[u8]) -> Self {
        match file {
            [0xff, 0xfe, ..] => Self::Utf16 { big_endian: false, bom: true },
            [0xfe, 0xff, ..] => Self::Utf16 { big_endian: true, bom: true },
            [1..0x80, 0, ..] => Self::Utf16 { big_endian: false, bom: false },
            [0, 1..0x80, ..] => Self::Utf16 { big_endian: true, bom: false },
            _ => Self::Bytes { bom: file.starts_with(UTF8_BOM) },
        }
    }

    /// The text of a file in this encoding. Broken UTF-16 becomes U+FFFD.
    pub fn decode(self, file: &[u8]) -> Cow<'_, [u8]> {
        let Self::Utf16 { big_endian, bom } = self else {
            return Cow::Borrowed(file.strip_prefix(UTF8_BOM).unwrap_or(file));
        };
        let units = file.chunks(2).skip(usize::from(bom)).map(|pair| match *pair {
            [high, low] if big_endian => u16::from_be_bytes([high, low]),
            [low, high] => u16::from_le_bytes([low, high]),
            _ => 0xfffd,
        });
        let text: String = char::decode_utf16(units).map(|unit| unit.unwrap_or(char::REPLACEMENT_CHARACTER)).collect();
        Cow::Owned(text.into_bytes())
    }

    /// The inverse of [`Encoding::decode`].
    pub fn encode(self, text: &[u8]) -> Vec<u8> {
        match self {
            Self::Bytes { bom: false } => text.to_vec(),
            Self::Bytes { bom: true } => [UTF8_BOM, text].concat(),
            Self::Utf16 { big_endian, bom } => {
                let text = String::from_utf8_lossy(text);
                let units = bom.then_some(0xfeff).into_iter().chain(text.encode_utf16());
                units.flat_map(if big_endian { u16::to_be_bytes } else { u16::to_le_bytes }).collect()
            }
        }
    }
}
