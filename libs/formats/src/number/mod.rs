//! Numbers as Redis reads and prints them.

mod grisu;

use std::fmt;
use std::ops::Deref;

/// Reads an integer in the one form that prints back to the same bytes: no `+`, leading zero, `-0` or space.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'1'..=b'9', ..] => (false, text),
        [b'-', b'1'..=b'9', ..] => (true, &text[1..]),
        _ => return None,
    };
    // Nineteen digits cannot overflow a u64.
    if digits.len() > 19 {
        return None;
    }
    let mut magnitude = 0u64;
    for byte in digits {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit);
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// Reads a score. Infinities are accepted by name; NaN, spaces, and numbers that overflow or vanish are not.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    if let Some(integer) = parse_integer(text) {
        return Some(integer as f64);
    }
    let value: f64 = std::str::from_utf8(text).ok()?.parse().ok()?;
    let mut mantissa = text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let out_of_range = (value == 0.0 || value.is_infinite()) && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!out_of_range && !value.is_nan()).then_some(value)
}

/// Prints a score as Valkey does.
pub fn format_double(value: f64) -> Digits {
    const LARGEST_PRINTED_AS_INTEGER: f64 = (i64::MAX / 2) as f64;
    if value != 0.0 && value.abs() <= LARGEST_PRINTED_AS_INTEGER && (value as i64) as f64 == value {
        return Digits::new(value as i64);
    }
    let mut out = Digits::EMPTY;
    if value.is_nan() {
        out.push(b"nan");
        return out;
    }
    if value.is_sign_negative() {
        out.push(b"-");
    }
    if value == 0.0 {
        out.push(b"0");
    } else if value.is_infinite() {
        out.push(b"inf");
    } else {
        let (digits, power) = grisu::decompose(value.abs());
        out.push_decimal(&Digits::unsigned(digits), power);
    }
    out
}

/// A number in decimal, held on the stack.
#[derive(Clone, Copy)]
pub struct Digits {
    bytes: [u8; 31],
    len: u8,
}

impl Digits {
    const EMPTY: Self = Self { bytes: [0; 31], len: 0 };

    #[inline]
    pub fn new(value: i64) -> Self {
        let mut digits = Self::EMPTY;
        digits.push(itoa::Buffer::new().format(value).as_bytes());
        digits
    }

    #[inline]
    pub fn unsigned(value: u64) -> Self {
        let mut digits = Self::EMPTY;
        digits.push(itoa::Buffer::new().format(value).as_bytes());
        digits
    }

    #[inline]
    fn push(&mut self, text: &[u8]) {
        self.bytes[usize::from(self.len)..][..text.len()].copy_from_slice(text);
        self.len += text.len() as u8;
    }

    /// Lays out `digits * 10^power`, with an exponent where Valkey uses one.
    fn push_decimal(&mut self, digits: &[u8], power: i32) {
        const ZEROS: &[u8] = b"00000000";
        let whole = digits.len() as i32 + power;
        let exponent = whole - 1;
        if (0..8).contains(&power) {
            self.push(digits);
            self.push(&ZEROS[..power as usize]);
        } else if power < 0 && (power > -7 || exponent.abs() < 4) {
            let (before, after) = digits.split_at(whole.max(0) as usize);
            self.push(if before.is_empty() { b"0" } else { before });
            self.push(b".");
            self.push(&ZEROS[..(-whole).max(0) as usize]);
            self.push(after);
        } else {
            self.push(&digits[..1]);
            if digits.len() > 1 {
                self.push(b".");
                self.push(&digits[1..]);
            }
            self.push(if exponent < 0 { b"e-" } else { b"e+" });
            self.push(&Self::new(exponent.abs().into()));
        }
    }
}

impl From<i64> for Digits {
    #[inline]
    fn from(value: i64) -> Self {
        Self::new(value)
    }
}

impl Deref for Digits {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

impl AsRef<[u8]> for Digits {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Digits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.escape_ascii())
    }
}
