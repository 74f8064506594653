//! Everything that a server holds, read through ordinary commands, in a form that compares across servers.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Write};

use crate::{Client, Reply};

const KEYS_SHOWN: usize = 10;
const CHARACTERS_SHOWN: usize = 200;

/// Parts of `XINFO STREAM FULL` that describe the layout in memory, or that a replay of the log does not preserve.
const UNSTABLE_STREAM_FIELDS: [&str; 4] = ["radix-tree-keys", "radix-tree-nodes", "seen-time", "active-time"];

/// All keys of all databases, with their types, values and absolute expiry times.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Content {
    entries: BTreeMap<(usize, Vec<u8>), Entry>,
}

#[derive(Clone, PartialEq, Eq)]
struct Entry {
    kind: String,
    expires_at_ms: Option<i64>,
    /// In the value's own order, or sorted if it has none.
    elements: Vec<Reply>,
}

impl Content {
    /// Reads it all while nobody writes, in either protocol, and leaves database 0 selected.
    pub fn of(client: &mut Client) -> Content {
        let mut entries = BTreeMap::new();
        let keyspace = client.info("keyspace");
        for database in keyspace.keys().filter_map(|name| name.strip_prefix("db")?.parse::<usize>().ok()) {
            client.run(&format!("SELECT {database}"));
            entries.extend(read_database(client).into_iter().map(|(key, entry)| ((database, key), entry)));
        }
        client.run("SELECT 0");
        Content { entries }
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The types in use, as TYPE names them.
    pub fn types(&self) -> BTreeSet<&str> {
        self.entries.values().map(|entry| entry.kind.as_str()).collect()
    }

    /// Forgets when keys and fields expire and when entries were delivered, for servers that ran the same commands
    /// at slightly different times. Whether something expires still counts.
    pub fn without_times(mut self) -> Content {
        for entry in self.entries.values_mut() {
            entry.expires_at_ms = entry.expires_at_ms.map(|_| 0);
            entry.elements.iter_mut().for_each(forget_times);
        }
        self
    }

    /// Fails with the first few differences. `context` says what is being compared.
    #[track_caller]
    pub fn assert_same_as(&self, expected: &Content, context: &str) {
        if let Some(difference) = self.difference_from(expected) {
            panic!("{context}: {difference}");
        }
    }

    pub fn difference_from(&self, expected: &Content) -> Option<String> {
        let keys: BTreeSet<_> = self.entries.keys().chain(expected.entries.keys()).collect();
        let differing: Vec<_> =
            keys.into_iter().filter(|&key| self.entries.get(key) != expected.entries.get(key)).collect();
        let mut report = format!("{} keys differ (found {}, expected {})", differing.len(), self.len(), expected.len());
        for &key in differing.iter().take(KEYS_SHOWN) {
            let difference = describe(self.entries.get(key), expected.entries.get(key));
            write!(report, "\n  db {} \"{}\": {difference}", key.0, key.1.escape_ascii()).expect("a String grows");
        }
        (!differing.is_empty()).then_some(report)
    }
}

impl fmt::Debug for Content {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} keys", self.len())?;
        for ((database, key), entry) in self.entries.iter().take(KEYS_SHOWN) {
            write!(formatter, "\n  db {database} \"{}\": {}", key.escape_ascii(), summary(Some(entry)))?;
        }
        Ok(())
    }
}

/// Stored values are strings, so the only large integers in an entry are Unix times in milliseconds.
fn forget_times(element: &mut Reply) {
    match element {
        Reply::Integer(time @ 1_000_000_000_000..) => *time = 0,
        Reply::Array(items) => items.iter_mut().for_each(forget_times),
        _ => {}
    }
}

fn describe(found: Option<&Entry>, expected: Option<&Entry>) -> String {
    match (found, expected) {
        (Some(found), Some(expected)) if found.kind == expected.kind && found.elements != expected.elements => {
            let index = found.elements.iter().zip(&expected.elements).take_while(|(one, other)| one == other).count();
            let element =
                |entry: &Entry| format!("{} of {} elements", shorten(&entry.elements.get(index)), entry.elements.len());
            format!("{} element {index}: found {}, expected {}", found.kind, element(found), element(expected))
        }
        _ => format!("found {}, expected {}", summary(found), summary(expected)),
    }
}

fn summary(entry: Option<&Entry>) -> String {
    let Some(entry) = entry else { return "nothing".to_owned() };
    let expiry = entry.expires_at_ms.map_or("without expiry".to_owned(), |time| format!("expiring at {time}"));
    format!("a {} {expiry} {}", entry.kind, shorten(&entry.elements))
}

fn shorten(value: &impl fmt::Debug) -> String {
    let text = format!("{value:?}");
    match text.char_indices().nth(CHARACTERS_SHOWN) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text,
    }
}

fn read_database(client: &mut Client) -> Vec<(Vec<u8>, Entry)> {
    let keys: Vec<Vec<u8>> = client.run("KEYS *").into_items().iter().map(|key| key.bytes().to_vec()).collect();
    assert_eq!(keys.iter().collect::<BTreeSet<_>>().len(), keys.len(), "KEYS listed a key twice");
    let kinds: Vec<String> =
        client.pipeline(keys.iter().map(|key| [b"TYPE", key.as_slice()])).iter().map(Reply::text).collect();
    let values = client.pipeline(keys.iter().zip(&kinds).map(|(key, kind)| read_command(kind, key)));
    // Asked last, so that a key that expired while we read is left out instead of showing as empty.
    let times = client.pipeline(keys.iter().map(|key| [b"PEXPIRETIME", key.as_slice()]));

    let mut entries = Vec::new();
    for (((key, kind), value), time) in keys.into_iter().zip(kinds).zip(values).zip(times) {
        if time.integer() == -2 {
            continue;
        }
        assert!(!value.is_error(), "cannot read the {kind} \"{}\": {value:?}", key.escape_ascii());
        let elements = match kind.as_str() {
            "string" => vec![value],
            "list" => value.into_items(),
            "set" => sorted(value.into_items()),
            "zset" => scored_members(value),
            "hash" => hash_fields(client, &key, value),
            _ => without_unstable_fields(value).into_items(),
        };
        entries.push((key, Entry { kind, expires_at_ms: Some(time.integer()).filter(|&time| time != -1), elements }));
    }
    entries
}

fn read_command<'a>(kind: &str, key: &'a [u8]) -> Vec<&'a [u8]> {
    match kind {
        "string" | "none" => vec![b"GET", key],
        "list" => vec![b"LRANGE", key, b"0", b"-1"],
        "set" => vec![b"SMEMBERS", key],
        "zset" => vec![b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"],
        "hash" => vec![b"HGETALL", key],
        "stream" => vec![b"XINFO", b"STREAM", key, b"FULL", b"COUNT", b"0"],
        other => panic!("no way to read a value of type {other}"),
    }
}

fn sorted(mut elements: Vec<Reply>) -> Vec<Reply> {
    elements.sort();
    elements
}

/// Scores are respelled, because Redis 7.0 prints 17 digits where Valkey prints the fewest, and either may drop the
/// sign of a zero.
fn scored_members(range: Reply) -> Vec<Reply> {
    let flat = range.into_items().into_iter().flat_map(|item| match item {
        Reply::Array(pair) => pair,
        other => vec![other],
    });
    let respell = |(member, score): (Reply, Reply)| {
        let score: f64 = score.text().parse().expect("a score is a number");
        Reply::Array(vec![member, Reply::Double(format!("{:?}", score + 0.0))])
    };
    Reply::Array(flat.collect()).into_pairs().into_iter().map(respell).collect()
}

/// Each as field, value and expiry time, which is -1 on a server that has no field expiry.
fn hash_fields(client: &mut Client, key: &[u8], all: Reply) -> Vec<Reply> {
    let pairs = all.into_pairs();
    let count = pairs.len().to_string();
    let mut command = vec![b"HPEXPIRETIME", key, b"FIELDS", count.as_bytes()];
    command.extend(pairs.iter().map(|(field, _)| field.bytes()));
    let times = match client.call(&command) {
        reply if reply.is_error_starting("ERR unknown command") => vec![Reply::Integer(-1); pairs.len()],
        reply => reply.into_items(),
    };
    assert_eq!(times.len(), pairs.len(), "HPEXPIRETIME answers for each field");
    sorted(pairs.into_iter().zip(times).map(|((field, value), time)| Reply::Array(vec![field, value, time])).collect())
}

/// Turns a description of a stream, a group or a consumer into an array of name and value pairs.
fn without_unstable_fields(description: Reply) -> Reply {
    let stable = description.into_pairs().into_iter().filter_map(|(name, value)| {
        let value = match name.text().as_str() {
            name if UNSTABLE_STREAM_FIELDS.contains(&name) => return None,
            "groups" | "consumers" => {
                Reply::Array(value.into_items().into_iter().map(without_unstable_fields).collect())
            }
            _ => value,
        };
        Some(Reply::Array(vec![name, value]))
    });
    Reply::Array(stable.collect())
}
