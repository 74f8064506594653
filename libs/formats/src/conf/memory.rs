//! Sizes with Redis's units.

const UNITS: [(&str, u64); 8] = [
    ("gb", 1 << 30),
    ("mb", 1 << 20),
    ("kb", 1 << 10),
    ("", 1),
    ("b", 1),
    ("k", 1_000),
    ("m", 1_000_000),
    ("g", 1_000_000_000),
];

/// Text that is not a size, or a size that does not fit in 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("argument must be a memory value")]
pub struct InvalidMemory;

/// Parses a whole number of bytes with an optional unit in any case: `1k` is 1000, `1kb` 1024, and so for `m` and `g`.
pub fn parse_memory(text: &[u8]) -> Result<u64, InvalidMemory> {
    let (digits, unit) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let (_, factor) = UNITS.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(unit)).ok_or(InvalidMemory)?;
    let number: u64 = String::from_utf8_lossy(digits).parse().map_err(|_| InvalidMemory)?;
    number.checked_mul(*factor).ok_or(InvalidMemory)
}
