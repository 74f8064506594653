//! A section of the text of INFO.

use std::fmt::{Display, Write};

pub struct Section(String);

impl Section {
    pub fn new(title: &str) -> Self {
        Self(format!("# {title}\r\n"))
    }

    pub fn into_text(self) -> String {
        self.0
    }

    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{value}\r\n");
    }

    pub fn flag(&mut self, name: &str, is_set: bool) {
        self.field(name, u8::from(is_set));
    }

    pub fn ratio(&mut self, name: &str, value: f64) {
        self.field(name, format_args!("{value:.2}"));
    }

    /// The number, and its `_human` twin.
    pub fn bytes(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        let power = (bytes.max(1).ilog2() / 10).min(5);
        let (scaled, unit) =
            (bytes as f64 / (1_u64 << (10 * power)) as f64, ["B", "K", "M", "G", "T", "P"][power as usize]);
        self.field(format_args!("{name}_human"), format_args!("{scaled:.0$}{unit}", if power == 0 { 0 } else { 2 }));
    }
}
