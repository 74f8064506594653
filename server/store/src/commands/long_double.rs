//! The 80-bit floats that INCRBYFLOAT and HINCRBYFLOAT count in, so that 0.1 and 0.2 make 0.3 as they do in Valkey.

use std::fmt;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

/// Longer text is refused. The largest number takes 4,933 digits.
const MAX_TEXT_LEN: usize = 5119;
const DECIMALS: usize = 17;

#[derive(Clone, Copy)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// Reads decimal or hexadecimal notation, or an infinity by name. Refuses numbers that overflow or vanish.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = std::str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT_LEN)?.to_ascii_lowercase();
        let magnitude = match text.strip_prefix(['+', '-']).unwrap_or(&text) {
            "inf" | "infinity" => X87DoubleExtended::INFINITY,
            number => parse_finite(number)?,
        };
        Some(Self(if text.starts_with('-') { -magnitude } else { magnitude }))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum, if it is finite.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        Some(Self((self.0 + other.0).value)).filter(|sum| sum.is_finite())
    }
}

/// Reads a number in lower case with no sign.
fn parse_finite(text: &str) -> Option<X87DoubleExtended> {
    let (prefix, radix, marker) = if text.starts_with("0x") { ("0x", 16, 'p') } else { ("", 10, 'e') };
    let (mantissa, exponent) = split_number(&text[prefix.len()..], radix, marker)?;
    if mantissa.bytes().all(|byte| matches!(byte, b'0' | b'.')) {
        return Some(X87DoubleExtended::ZERO);
    }
    let exponent: i16 = exponent.parse().ok()?;
    let text = format!("{prefix}{mantissa}{marker}{exponent}");
    let parsed = X87DoubleExtended::from_str_r(&text, Round::NearestTiesToEven).ok()?;
    (!parsed.status.contains(Status::OVERFLOW) && !parsed.value.is_zero()).then_some(parsed.value)
}

/// The mantissa and the exponent, which follows `marker`, if both are well formed.
pub(super) fn split_number(text: &str, radix: u32, marker: char) -> Option<(&str, &str)> {
    let (mantissa, exponent) = text.split_once(marker).unwrap_or((text, "0"));
    let is_number = |digits: &str, radix| !digits.is_empty() && digits.chars().all(|digit| digit.is_digit(radix));
    let is_valid = is_number(&mantissa.replacen('.', "", 1), radix)
        && is_number(exponent.strip_prefix(['+', '-']).unwrap_or(exponent), 10);
    is_valid.then_some((mantissa, exponent))
}

/// Prints a finite number with no exponent, rounded to 17 decimals, and without trailing zeros.
impl fmt::Display for LongDouble {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = self.0.to_bits();
        let (mantissa, exponent) = (bits as u64, ((bits >> 64) & 0x7fff) as i32 - 16383 - 63);
        let digits = match u32::try_from(exponent) {
            Ok(doublings) => whole_digits(mantissa, doublings),
            Err(_) => fraction_digits(mantissa, exponent.unsigned_abs()),
        };
        let sign = if self.0.is_negative() && digits != "0" { "-" } else { "" };
        write!(formatter, "{sign}{digits}")
    }
}

/// `mantissa * 2^doublings`
fn whole_digits(mantissa: u64, mut doublings: u32) -> String {
    const LIMB: u128 = 10u128.pow(18);
    let mut limbs = vec![u128::from(mantissa) % LIMB, u128::from(mantissa) / LIMB];
    while doublings > 0 {
        let step = doublings.min(48);
        let mut carry = 0;
        for limb in &mut limbs {
            let shifted = (*limb << step) + carry;
            (*limb, carry) = (shifted % LIMB, shifted / LIMB);
        }
        limbs.extend((carry > 0).then_some(carry));
        doublings -= step;
    }
    let padded: String = limbs.iter().rev().map(|limb| format!("{limb:018}")).collect();
    padded.trim_start_matches('0').to_owned()
}

/// `mantissa / 2^halvings`
fn fraction_digits(mantissa: u64, halvings: u32) -> String {
    const SCALE: u128 = 10u128.pow(DECIMALS as u32);
    // The scaled mantissa has at most 121 bits, so that from there on the result is zero.
    let (scaled, halvings) = (u128::from(mantissa) * SCALE, halvings.min(127));
    let (floor, rest, half) = (scaled >> halvings, scaled & ((1 << halvings) - 1), 1 << (halvings - 1));
    let rounded = floor + u128::from(rest > half || (rest == half && floor % 2 == 1));
    let text = format!("{}.{:0DECIMALS$}", rounded / SCALE, rounded % SCALE);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::LongDouble;

    fn sum(a: &str, b: &str) -> Option<String> {
        let sum = LongDouble::parse(a.as_bytes())?.checked_add(LongDouble::parse(b.as_bytes())?)?;
        Some(sum.to_string())
    }

    #[test]
    fn sums_print_as_valkey_prints_them() {
        for (a, b, expected) in [
            ("0.1", "0.2", "0.3"),
            ("+5.", ".5", "5.5"),
            ("5.5", "1234.5678", "1240.06779999999999997"),
            ("0x10", "1e30", "1000000000000000000024696061952"),
            ("0x1.8p1", "-13", "-10"),
            ("-1e-20", "1e-4940", "0"),
            ("0e99999999999", "100", "100"),
        ] {
            assert_eq!(sum(a, b).as_deref(), Some(expected), "{a} + {b}");
        }
    }

    #[test]
    fn what_is_no_finite_number_is_refused() {
        for text in ["", " 1", "1 ", "nan", "inf", "1e", ".", "--1", "0x", "1.2.3", "1e5000", "1e-5000", "1\0"] {
            assert_eq!(sum(text, "0"), None, "{text:?}");
        }
        assert_eq!(sum("1e4932", "1e4932"), None);
    }

    proptest! {
        #[test]
        fn a_double_prints_its_exact_digits(value in proptest::num::f64::NORMAL) {
            let exact = format!("{value:.17}");
            let expected = exact.trim_end_matches('0').trim_end_matches('.');
            let expected = if expected == "-0" { "0" } else { expected };
            prop_assert_eq!(sum(&format!("{value:.1100}"), "0"), Some(expected.to_owned()));
        }

        #[test]
        fn what_was_printed_can_be_read(text in "-?(0x)?[0-9.]{1,40}([ep]-?[0-9]{1,5})?") {
            if let Some(printed) = sum(&text, "0") {
                prop_assert!(sum(&printed, "0").is_some());
            }
        }
    }
}
