//! The manifest, which lists the files of a log in the order that they are loaded.
//!
//! ```text
//! file appendonly.aof.2.base.rdb seq 2 type b
//! file appendonly.aof.1.incr.aof seq 1 type h
//! file appendonly.aof.2.incr.aof seq 2 type i
//! ```

use std::collections::HashSet;

use crate::text;

/// The longest line that Redis reads, with its newline.
const MAX_LINE_LEN: usize = 1024;
const SUPERSEDED: &str = "# perdure: superseded";
const INCREMENT_SUFFIX: &str = ".incr.aof";

/// One listed file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// A name in the AOF directory, never a path.
    pub name: String,
    pub seq: u64,
}

impl Entry {
    fn line(&self, kind: char) -> String {
        format!("file {} seq {} type {kind}\n", text::quote(self.name.as_bytes()), self.seq)
    }
}

/// The content of a manifest.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Entry>,
    /// Files that a rewrite has replaced. They are never loaded, and may be deleted.
    pub history: Vec<Entry>,
    /// In load order, with rising sequence numbers.
    pub increments: Vec<Entry>,
    /// The log was switched off, and an RDB file saved since then holds newer data. Redis ignores this.
    pub superseded: bool,
}

/// The form of a base file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BaseFormat {
    Rdb,
    Commands,
}

/// A manifest that cannot be trusted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ManifestError {
    #[error("the manifest is empty")]
    Empty,
    #[error("the manifest lists no base file and no incremental file")]
    NoFiles,
    #[error("line {line} of the manifest {problem}")]
    Line { line: usize, problem: Problem },
}

/// What is wrong with a line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("does not end with a newline, so the file may have been cut short")]
    NoNewline,
    #[error("is longer than {MAX_LINE_LEN} bytes")]
    TooLong,
    #[error("is blank")]
    Blank,
    #[error("holds zero bytes")]
    ZeroBytes,
    #[error("has unbalanced quotes")]
    UnbalancedQuotes,
    #[error("has a key without a value")]
    OddWords,
    #[error("has no `{0}`")]
    MissingKey(&'static str),
    #[error("has the file name {0}, which is not a plain name in UTF-8")]
    BadName(String),
    #[error("has the sequence number {0}, which is not a positive integer")]
    BadSeq(String),
    #[error("has the type {0}, which is none of b, i and h")]
    BadType(String),
    #[error("names a second base file")]
    SecondBase,
    #[error("names {0} a second time")]
    Duplicate(String),
    #[error("has the sequence number {seq}, which is not above {previous}, that of the incremental file before it")]
    SeqNotRising { seq: u64, previous: u64 },
}

/// `appendonly.aof.manifest`, for that `appendfilename`.
pub fn manifest_name(prefix: &str) -> String {
    format!("{prefix}.manifest")
}

/// The name of a manifest while it is being written.
pub fn temp_manifest_name(prefix: &str) -> String {
    format!("temp-{prefix}.manifest")
}

pub fn base_name(prefix: &str, seq: u64, format: BaseFormat) -> String {
    format!("{prefix}.{seq}.base.{}", if format == BaseFormat::Rdb { "rdb" } else { "aof" })
}

pub fn increment_name(prefix: &str, seq: u64) -> String {
    format!("{prefix}.{seq}{INCREMENT_SUFFIX}")
}

/// Whether [`base_name`] or [`increment_name`] gives this name for some sequence number.
pub fn is_part_name(prefix: &str, name: &str) -> bool {
    let parts = name.strip_prefix(prefix).and_then(|rest| rest.strip_prefix('.')?.split_once('.'));
    parts.is_some_and(|(seq, suffix)| {
        parse_seq(seq.as_bytes()).is_some() && matches!(suffix, "base.rdb" | "base.aof" | "incr.aof")
    })
}

impl Manifest {
    /// Parses a manifest as Redis does, but also as an editor may have saved it: with CRLF, a BOM, or in UTF-16.
    pub fn parse(file: &[u8]) -> Result<Self, ManifestError> {
        let text = text::decode(file);
        if text.is_empty() {
            return Err(ManifestError::Empty);
        }
        let (mut manifest, mut names) = (Self::default(), HashSet::new());
        for (index, line) in text.split_inclusive(|&byte| byte == b'\n').enumerate() {
            manifest.add_line(line, &mut names).map_err(|problem| ManifestError::Line { line: index + 1, problem })?;
        }
        if manifest.files().next().is_none() {
            return Err(ManifestError::NoFiles);
        }
        Ok(manifest)
    }

    pub fn render(&self) -> Vec<u8> {
        let mut out = String::new();
        for (entries, kind) in [(self.base.as_slice(), 'b'), (&self.history, 'h'), (&self.increments, 'i')] {
            out.extend(entries.iter().map(|entry| entry.line(kind)));
        }
        if self.superseded {
            out += &format!("{SUPERSEDED} by the RDB file, which was saved after this log was switched off\n");
        }
        out.into_bytes()
    }

    /// The files to load, in order.
    pub fn files(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.base.iter().chain(&self.increments)
    }

    /// Whether any entry, of history too, has this name.
    pub fn lists(&self, name: &str) -> bool {
        self.files().chain(&self.history).any(|entry| entry.name == name)
    }

    /// The entry for a new base. Its name is not that of any listed file.
    pub fn next_base(&self, prefix: &str, format: BaseFormat) -> Entry {
        self.unlisted(self.next_base_seq(), |seq| base_name(prefix, seq, format))
    }

    /// The entry for a new increment. Its name is not that of any listed file.
    pub fn next_increment(&self, prefix: &str) -> Entry {
        self.unlisted(self.next_increment_seq(), |seq| increment_name(prefix, seq))
    }

    /// In a manifest that was written by hand, a name need not have its entry's number.
    fn unlisted(&self, mut seq: u64, name: impl Fn(u64) -> String) -> Entry {
        while self.lists(&name(seq)) {
            seq = seq.wrapping_add(1);
        }
        Entry { name: name(seq), seq }
    }

    pub fn next_base_seq(&self) -> u64 {
        next_seq(self.base.iter().chain(self.history.iter().filter(|entry| !entry.name.ends_with(INCREMENT_SUFFIX))))
    }

    pub fn next_increment_seq(&self) -> u64 {
        let replaced = self.history.iter().filter(|entry| entry.name.ends_with(INCREMENT_SUFFIX));
        next_seq(self.increments.iter().chain(replaced))
    }

    /// Installs the result of a rewrite. The old base, and the increments before `first_kept_seq`, become history.
    pub fn replace_base(&mut self, base: Entry, first_kept_seq: u64) {
        self.history.extend(self.base.replace(base));
        self.history.extend(self.increments.extract_if(.., |entry| entry.seq < first_kept_seq));
        self.superseded = false;
    }

    fn add_line(&mut self, line: &[u8], names: &mut HashSet<String>) -> Result<(), Problem> {
        if line.contains(&0) {
            return Err(Problem::ZeroBytes);
        }
        if line.len() > MAX_LINE_LEN {
            return Err(Problem::TooLong);
        }
        if line.starts_with(b"#") {
            self.superseded |= line.starts_with(SUPERSEDED.as_bytes());
            return Ok(());
        }
        if !line.ends_with(b"\n") {
            return Err(Problem::NoNewline);
        }
        let (entry, kind) = parse_entry(line)?;
        // Escapes can make a line longer when it is written again.
        if entry.line('b').len() > MAX_LINE_LEN {
            return Err(Problem::TooLong);
        }
        if !names.insert(entry.name.clone()) {
            return Err(Problem::Duplicate(text::quote(entry.name.as_bytes())));
        }
        match (kind.first(), self.increments.last()) {
            (Some(b'b'), _) if self.base.is_some() => return Err(Problem::SecondBase),
            (Some(b'b'), _) => self.base = Some(entry),
            (Some(b'h'), _) => self.history.push(entry),
            (Some(b'i'), Some(previous)) if entry.seq <= previous.seq => {
                return Err(Problem::SeqNotRising { seq: entry.seq, previous: previous.seq });
            }
            (Some(b'i'), _) => self.increments.push(entry),
            _ => return Err(Problem::BadType(text::quote(&kind))),
        }
        Ok(())
    }
}

/// A line's entry and its type.
fn parse_entry(line: &[u8]) -> Result<(Entry, Vec<u8>), Problem> {
    let words = text::split(line).map_err(|_| Problem::UnbalancedQuotes)?;
    let (pairs, odd) = words.as_chunks::<2>();
    if words.is_empty() {
        return Err(Problem::Blank);
    }
    if !odd.is_empty() {
        return Err(Problem::OddWords);
    }
    let value = |key: &'static str| {
        let pair = pairs.iter().rfind(|[name, _]| name.eq_ignore_ascii_case(key.as_bytes()));
        pair.map(|[_, value]| value).ok_or(Problem::MissingKey(key))
    };
    let (name, seq, kind) = (value("file")?, value("seq")?, value("type")?);
    let is_plain = |name: &&str| !matches!(*name, "" | "." | "..") && !name.contains(['/', '\\', '\0']);
    let name = std::str::from_utf8(name).ok().filter(is_plain).ok_or_else(|| Problem::BadName(text::quote(name)))?;
    let seq = parse_seq(seq).ok_or_else(|| Problem::BadSeq(text::quote(seq)))?;
    Ok((Entry { name: name.to_owned(), seq }, kind.clone()))
}

/// Redis holds sequence numbers in signed 64 bits.
fn parse_seq(digits: &[u8]) -> Option<u64> {
    let seq: i64 = std::str::from_utf8(digits).ok()?.parse().ok()?;
    u64::try_from(seq).ok().filter(|&seq| seq > 0 && digits[0] != b'+')
}

fn next_seq<'a>(entries: impl Iterator<Item = &'a Entry>) -> u64 {
    entries.map(|entry| entry.seq).max().unwrap_or(0).saturating_add(1)
}
