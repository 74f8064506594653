//! Amounts of bytes, of CPU and of time, in Kubernetes's notation.

use std::borrow::Cow;
use std::time::Duration;

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// Kubernetes takes a bare integer or a string, and the object must read back as it was written.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
enum Written {
    Integer(i64),
    Text(String),
}

impl Written {
    fn text(&self) -> String {
        match self {
            Self::Integer(number) => number.to_string(),
            Self::Text(text) => text.clone(),
        }
    }

    /// The number times its unit's factor, rounded up as Kubernetes does; `None` if malformed or beyond `i64`.
    fn scaled(&self, units: &[(&str, u128)]) -> Option<u64> {
        let text = self.text();
        let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
        let (_, factor) = units.iter().find(|(unit, _)| *unit == &text[number.len()..])?;
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
        let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
        i64::try_from(digits.checked_mul(*factor)?.div_ceil(divisor)).ok()?.try_into().ok()
    }
}

fn schema(pattern: &str) -> Schema {
    json_schema!({"x-kubernetes-int-or-string": true, "pattern": pattern, "maxLength": 32, "minimum": 0})
}

/// A number of bytes, as in `64Mi`. The suffix `m` is refused: Kubernetes would read `64m` as 0.064 bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Size(Written);

impl Size {
    /// `None` if the text is not a size, or too large a one.
    pub fn bytes(&self) -> Option<u64> {
        self.0.scaled(&[
            ("", 1),
            ("k", 1_000),
            ("M", 1_000_000),
            ("G", 1_000_000_000),
            ("T", 1_000_000_000_000),
            ("Ki", 1 << 10),
            ("Mi", 1 << 20),
            ("Gi", 1 << 30),
            ("Ti", 1 << 40),
        ])
    }

    pub fn quantity(&self) -> Quantity {
        Quantity(self.0.text())
    }
}

impl From<&str> for Size {
    fn from(text: &str) -> Self {
        Self(Written::Text(text.to_owned()))
    }
}

impl JsonSchema for Size {
    fn schema_name() -> Cow<'static, str> {
        "Size".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        schema(r"^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$")
    }
}

/// A number of cores, as in `2` or `500m`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cpu(Written);

impl Cpu {
    /// `None` if the text is not an amount of CPU, or too large a one.
    pub fn millicores(&self) -> Option<u64> {
        self.0.scaled(&[("", 1_000), ("m", 1)])
    }

    pub fn quantity(&self) -> Quantity {
        Quantity(self.0.text())
    }
}

impl JsonSchema for Cpu {
    fn schema_name() -> Cow<'static, str> {
        "Cpu".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        schema(r"^[0-9]+(\.[0-9]+|m)?$")
    }
}

/// A length of time, as in `100ms`, `5m` or `1h30m`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span(String);

impl Span {
    /// `None` if the text is not a length of time.
    pub fn duration(&self) -> Option<Duration> {
        self.0.parse::<jiff::SignedDuration>().ok()?.try_into().ok()
    }
}

impl From<&str> for Span {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl JsonSchema for Span {
    fn schema_name() -> Cow<'static, str> {
        "Span".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let pattern = "^([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,7}s)?([0-9]{1,9}ms)?$";
        json_schema!({"type": "string", "pattern": pattern, "minLength": 2, "maxLength": 32})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_kubernetes_reads_them() {
        for (text, bytes) in [("0", 0), ("64Mi", 64 << 20), ("1.5Gi", 3 << 29), ("2k", 2000), ("0.0001Ki", 1)] {
            assert_eq!(Size::from(text).bytes(), Some(bytes), "{text}");
        }
        for text in ["", "Mi", "64m", "2GB", "-1", "1.2.3", "9999999Ti", "é"] {
            assert_eq!(Size::from(text).bytes(), None, "{text}");
        }
    }

    #[test]
    fn spans_are_read_as_go_reads_them() {
        for (text, ms) in [("0s", 0), ("100ms", 100), ("5m", 300_000), ("1h30m", 5_400_000), ("90s500ms", 90_500)] {
            assert_eq!(Span::from(text).duration(), Some(Duration::from_millis(ms)), "{text}");
        }
    }

    #[test]
    fn cpu_is_cores_or_millicores() {
        assert_eq!(Cpu(Written::Integer(2)).millicores(), Some(2000));
        assert_eq!(Cpu(Written::Text("0.25".into())).millicores(), Some(250));
        assert_eq!(Cpu(Written::Text("500m".into())).millicores(), Some(500));
    }
}
