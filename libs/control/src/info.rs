//! The text of an INFO reply, as fields.

use std::collections::BTreeMap;
use std::str::FromStr;

use perdure_formats::resp::Value;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct InfoFields(BTreeMap<String, String>);

impl InfoFields {
    pub fn from_reply(reply: &Value) -> Option<Self> {
        // A path in it may be in any encoding.
        Some(Self::parse(&String::from_utf8_lossy(reply.as_bytes()?)))
    }

    pub fn parse(text: &str) -> Self {
        let pairs = text.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split_once(':'));
        Self(pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn number<N: FromStr>(&self, name: &str) -> Option<N> {
        self.text(name)?.parse().ok()
    }

    /// 0 if the field is not there.
    pub fn count(&self, name: &str) -> u64 {
        self.number(name).unwrap_or(0)
    }

    /// Whether the field is there and is 1.
    pub fn flag(&self, name: &str) -> bool {
        self.text(name) == Some("1")
    }

    /// The fields whose names begin so, such as `cmdstat_`, by the rest of their names.
    pub fn with_prefix<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, Self)> {
        self.0.iter().filter_map(move |(name, value)| Some((name.strip_prefix(prefix)?, Self::parts(value))))
    }

    /// A value such as `keys=1,expires=0`.
    fn parts(value: &str) -> Self {
        let pairs = value.split(',').filter_map(|part| part.split_once('='));
        Self(pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_and_their_parts_are_found_by_name() {
        let fields = InfoFields::parse("# Server\r\nexecutable:/a:b\r\nloading:1\r\n\r\ndb0:keys=3,expires=1\r\n");
        assert_eq!(fields.text("executable"), Some("/a:b"));
        assert!(fields.flag("loading") && !fields.flag("absent"));
        let keys: Vec<_> = fields.with_prefix("db").map(|(db, parts)| (db, parts.number("keys"))).collect();
        assert_eq!(keys, [("0", Some(3))]);
    }
}
