//! `cjson.encode`.

use mlua::{Error, Result, Table, Value};
use perdure_formats::number::Digits;

use super::Settings;
use crate::MAX_DEPTH;
use crate::arguments::{number, type_name};
use crate::host::Budget;

pub fn encode(value: &Value, settings: &Settings, limit_bytes: usize) -> Result<Vec<u8>> {
    let mut encoder = Encoder { out: Vec::new(), settings, budget: Budget::new(limit_bytes) };
    encoder.value(value, 1)?;
    Ok(encoder.out)
}

struct Encoder<'a> {
    out: Vec<u8>,
    settings: &'a Settings,
    budget: Budget,
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.budget.step(self.out.len())?;
        match value {
            Value::String(text) => self.string(&text.as_bytes()),
            Value::Integer(integer) => self.number(*integer as f64),
            Value::Number(number) => self.number(*number),
            Value::Boolean(boolean) => self.literal(if *boolean { "true" } else { "false" }),
            Value::Nil | Value::LightUserData(_) => self.literal("null"),
            Value::Table(_) if depth > self.settings.encode_max_depth.min(MAX_DEPTH) => {
                Err(Error::runtime(format!("Cannot serialise, excessive nesting ({depth})")))
            }
            Value::Table(table) => match self.array_len(table)? {
                Some(len) => self.array(table, len, depth + 1),
                None => self.object(table, depth + 1),
            },
            other => Err(refusal(type_name(other), "type not supported")),
        }
    }

    fn literal(&mut self, text: &str) -> Result<()> {
        self.out.extend_from_slice(text.as_bytes());
        Ok(())
    }

    fn string(&mut self, text: &[u8]) -> Result<()> {
        self.out.reserve(text.len() + 2);
        self.out.push(b'"');
        for piece in text.chunks(4096) {
            self.budget.step(self.out.len())?;
            for &byte in piece {
                match byte {
                    b'"' | b'\\' | b'/' => self.out.extend([b'\\', byte]),
                    8 | 9 | 10 | 12 | 13 => self.out.extend([b'\\', b"btn_fr"[usize::from(byte - 8)]]),
                    0..32 | 127 => self.out.extend(format!("\\u{byte:04x}").bytes()),
                    _ => self.out.push(byte),
                }
            }
        }
        self.literal("\"")
    }

    fn number(&mut self, number: f64) -> Result<()> {
        let precision = self.settings.number_precision;
        if number.is_finite() {
            if number != 0.0 && number.fract() == 0.0 && number.abs() < 10f64.powi(precision as i32) {
                self.out.extend_from_slice(&Digits::new(number as i64));
                return Ok(());
            }
            return self.literal(&general_notation(number, precision));
        }
        match self.settings.encode_invalid_numbers {
            "off" => Err(refusal("number", "must not be NaN or Inf")),
            "null" => self.literal("null"),
            _ if number.is_nan() => self.literal("nan"),
            _ => self.literal(if number < 0.0 { "-inf" } else { "inf" }),
        }
    }

    /// The greatest index, if the table has entries and all their keys are indexes.
    fn array_len(&self, table: &Table) -> Result<Option<usize>> {
        let (mut len, mut entries) = (0, 0usize);
        for entry in table.pairs::<Value, Value>() {
            let Value::Integer(index @ 1..) = entry?.0 else { return Ok(None) };
            len = len.max(index as usize);
            entries += 1;
        }
        let Settings { sparse_convert, sparse_ratio, sparse_safe, .. } = *self.settings;
        let is_sparse = sparse_ratio > 0 && len > entries.saturating_mul(sparse_ratio) && len > sparse_safe;
        if is_sparse && sparse_convert == "off" {
            return Err(refusal("table", "excessively sparse array"));
        }
        Ok((len > 0 && !is_sparse).then_some(len))
    }

    fn array(&mut self, table: &Table, len: usize, depth: usize) -> Result<()> {
        for index in 1..=len {
            self.out.push(if index == 1 { b'[' } else { b',' });
            self.value(&table.raw_get(index)?, depth)?;
        }
        self.literal("]")
    }

    fn object(&mut self, table: &Table, depth: usize) -> Result<()> {
        self.out.push(b'{');
        let start = self.out.len();
        for entry in table.pairs() {
            let (key, value) = entry?;
            if self.out.len() > start {
                self.out.push(b',');
            }
            self.key(&key)?;
            self.value(&value, depth)?;
        }
        self.literal("}")
    }

    fn key(&mut self, key: &Value) -> Result<()> {
        match (key, number(key)) {
            (Value::String(text), _) => self.string(&text.as_bytes())?,
            (_, Some(number)) => {
                self.out.push(b'"');
                self.number(number)?;
                self.out.push(b'"');
            }
            _ => return Err(refusal(type_name(key), "table key must be a number or string")),
        }
        self.literal(":")
    }
}

fn refusal(type_name: &str, reason: &str) -> Error {
    Error::runtime(format!("Cannot serialise {type_name}: {reason}"))
}

/// A finite number as C's `%.{precision}g` writes it.
fn general_notation(number: f64, precision: usize) -> String {
    fn trimmed(digits: &str) -> &str {
        if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { digits }
    }
    let scientific = format!("{number:.*e}", precision - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    let exponent: i32 = exponent.parse().unwrap_or_default();
    if (-4..precision as i32).contains(&exponent) {
        trimmed(&format!("{number:.*}", (precision as i32 - 1 - exponent) as usize)).to_owned()
    } else {
        format!("{}e{exponent:+03}", trimmed(mantissa))
    }
}
