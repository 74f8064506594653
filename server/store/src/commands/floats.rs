//! Scores, coordinates and the like, as clients may write them and as logs may hold them.

use perdure_formats::number::parse_double;
use rustc_apfloat::ieee::Double;
use rustc_apfloat::{Float, Round};

use super::long_double::split_number;
use crate::keyspace::Database;

/// Redis takes all that C's `strtod` does, and Valkey less. Clients get Valkey's rules, but a command in a log or a
/// replication stream has had its effect where it was written, and must have it here.
#[derive(Clone, Copy, Default)]
pub(crate) struct Floats {
    is_replay: bool,
}

impl Floats {
    pub(crate) fn of(db: &Database) -> Self {
        Self { is_replay: db.is_replay() }
    }

    #[inline]
    pub(crate) fn parse(self, text: &[u8]) -> Option<f64> {
        parse_double(text).or_else(|| self.replayed(text))
    }

    /// What SORT orders by. It ends at a zero byte.
    pub(crate) fn weight(self, text: &[u8]) -> Option<f64> {
        self.parse(until_zero_byte(text))
    }

    /// An end of a range of scores. It ends at a zero byte, and may be empty, which is zero, or out of range.
    pub(crate) fn bound(self, text: &[u8]) -> Option<f64> {
        let text = until_zero_byte(text);
        if text.is_empty() { Some(0.0) } else { decimal(text).or_else(|| self.replayed(text)) }
    }

    #[cold]
    fn replayed(self, text: &[u8]) -> Option<f64> {
        if !self.is_replay {
            return None;
        }
        match text.iter().position(|byte| !matches!(byte, b' ' | b'\t'..=b'\r')) {
            Some(start) => decimal(&text[start..]).or_else(|| hexadecimal(&text[start..])),
            None => text.is_empty().then_some(0.0),
        }
    }
}

fn until_zero_byte(text: &[u8]) -> &[u8] {
    text.split(|&byte| byte == 0).next().unwrap_or(text)
}

fn decimal(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok().filter(|value: &f64| !value.is_nan())
}

fn hexadecimal(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?.to_ascii_lowercase();
    let digits = text.strip_prefix(['+', '-']).unwrap_or(&text).strip_prefix("0x")?;
    let (mantissa, exponent) = split_number(digits, 16, 'p')?;
    // The cast saturates, and a double ends long before.
    let exponent = exponent.parse::<f64>().ok()? as i16;
    let parsed = Double::from_str_r(&format!("0x{mantissa}p{exponent}"), Round::NearestTiesToEven).ok()?;
    let magnitude = f64::from_bits(parsed.value.to_bits() as u64);
    Some(if text.starts_with('-') { -magnitude } else { magnitude })
}
