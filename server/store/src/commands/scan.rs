//! What SCAN, HSCAN, SSCAN and ZSCAN share: the cursor, the options and the form of the reply.

use perdure_formats::number::Digits;
use perdure_formats::resp::ReplyBuffer;

use super::arguments::{Options, integer, is, keyword};
use crate::context::Args;
use crate::error::{Error, Result, quoted};
use crate::glob;
use crate::table::Cursor;

const TYPE_NAMES: [&str; 6] = ["string", "list", "set", "zset", "hash", "stream"];

/// What is scanned, which decides the options that are allowed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Keys,
    Hash,
    Set,
    SortedSet,
}

pub struct Scan<'a> {
    pub count: usize,
    /// TYPE: only keys of this type.
    pub type_name: Option<&'static str>,
    /// NOVALUES or NOSCORES.
    pub is_names_only: bool,
    pattern: Option<&'a [u8]>,
}

/// Reads a cursor. This comes before the key is looked up, and the options after: a missing key ignores them.
pub fn cursor(arg: &[u8]) -> Result<Cursor> {
    let number = std::str::from_utf8(arg.trim_ascii_start()).ok().and_then(|text| text.parse().ok());
    number.map(Cursor).ok_or(Error::fixed("ERR invalid cursor"))
}

impl<'a> Scan<'a> {
    /// Reads the arguments that follow the cursor.
    pub fn parse(options: Args<'a>, target: Target) -> Result<Self> {
        let mut scan = Self { count: 10, type_name: None, is_names_only: false, pattern: None };
        let mut options = Options::new(options);
        while let Some(option) = options.next() {
            match (keyword(option).as_bytes(), target) {
                (b"COUNT", _) => match integer(options.value()?)? {
                    ..1 => return Err(Error::SYNTAX),
                    count => scan.count = count as usize,
                },
                (b"MATCH", _) => scan.pattern = Some(options.value()?).filter(|&pattern| pattern != b"*"),
                (b"TYPE", Target::Keys) => scan.type_name = Some(type_name(options.value()?)?),
                (b"NOVALUES", Target::Hash) | (b"NOSCORES", Target::SortedSet) => scan.is_names_only = true,
                (b"NOVALUES", _) => return Err(Error::fixed("ERR NOVALUES option can only be used in HSCAN")),
                (b"NOSCORES", _) => return Err(Error::fixed("ERR NOSCORES option can only be used in ZSCAN")),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(scan)
    }

    /// Whether MATCH lets this key, field or member through.
    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }
}

fn type_name(arg: &[u8]) -> Result<&'static str> {
    let name = TYPE_NAMES.into_iter().find(|name| is(arg, name));
    name.ok_or_else(|| Error::new(format!("ERR unknown type name '{}'", quoted(arg))))
}

/// The items of one reply.
#[derive(Default)]
pub struct Page {
    items: ReplyBuffer,
    len: usize,
}

impl Page {
    pub fn push(&mut self, item: &[u8]) {
        self.items.bulk(item);
        self.len += 1;
    }

    /// Writes the reply. `next` is None at the end of the scan.
    pub fn reply(self, reply: &mut ReplyBuffer, next: Option<Cursor>) {
        reply.array(2);
        reply.bulk(&Digits::unsigned(next.unwrap_or_default().0));
        reply.array(self.len);
        reply.raw(self.items.as_bytes());
    }
}
