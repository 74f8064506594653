//! Files as editors save them.

#[derive(Clone, Copy, Debug)]
pub enum Encoding {
    Utf8 { bom: bool },
    Utf16 { big_endian: bool, bom: bool },
}

impl Encoding {
    pub fn encode(self, text: &[u8]) -> Vec<u8> {
        match self {
            Self::Utf8 { bom } => [if bom { "\u{feff}".as_bytes() } else { b"" }, text].concat(),
            Self::Utf16 { big_endian, bom } => {
                let text = String::from_utf8_lossy(text);
                let units = bom.then_some(0xfeff).into_iter().chain(text.encode_utf16());
                units.flat_map(if big_endian { u16::to_be_bytes } else { u16::to_le_bytes }).collect()
            }
        }
    }
}
