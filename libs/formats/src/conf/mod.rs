//! The syntax of redis.conf. What the options mean is the caller's business, and so is `include`.

mod memory;
mod rewrite;

pub use memory::{InvalidMemory, parse_memory};
pub use rewrite::{Change, rewrite};

use crate::text;
pub use crate::text::quote;

/// Directives whose later arguments may start with `#`, such as the password hashes of `user`.
const HASH_VALUED: [&str; 4] = ["user", "rename-command", "loadmodule", "sentinel"];

/// One line that sets something.
#[derive(Clone, PartialEq, Eq)]
pub struct Directive {
    /// Counted from 1.
    pub line: usize,
    /// In lower case.
    pub name: String,
    pub args: Vec<Vec<u8>>,
}

/// Leaves out the arguments, which may be secrets.
impl std::fmt::Debug for Directive {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Directive").field("line", &self.line).field("name", &self.name).finish_non_exhaustive()
    }
}

/// A line that cannot be split into arguments. Its text may be a secret, and is not repeated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ConfError {
    #[error("line {line} has unbalanced quotes: close each quote, and follow the closing one with a space")]
    UnbalancedQuotes { line: usize },
    #[error("line {line} holds a zero byte: save the file as UTF-8 text")]
    ZeroByte { line: usize },
}

/// Parses a file in any encoding that [`text::decode`] knows, with any line endings.
///
/// A word that starts with `#` begins a comment, unless it is a directive's first argument: `requirepass #abc` sets
/// a password, as it does in Redis.
pub fn parse(file: &[u8]) -> Result<Vec<Directive>, ConfError> {
    let text = text::decode(file);
    let parsed = lines(&text).enumerate().map(|(index, line)| parse_line(line, index + 1));
    parsed.filter_map(|line| line.map(|line| line.map(|(directive, _)| directive)).transpose()).collect()
}

/// Appends a line that [`parse`] turns back into the same name and arguments.
pub fn write_directive(out: &mut Vec<u8>, name: &str, args: &[impl AsRef<[u8]>]) {
    write_words(out, name, args);
    out.push(b'\n');
}

fn write_words(out: &mut Vec<u8>, name: &str, args: &[impl AsRef<[u8]>]) {
    text::write_quoted(out, name.as_bytes());
    for arg in args {
        out.push(b' ');
        text::write_quoted(out, arg.as_ref());
    }
}

/// The lines with their endings. A lone CR ends a line only in a file that has no LF.
fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ending = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    text.split_inclusive(move |&byte| byte == ending)
}

/// A line's directive, if it has one, and the part of the line that spells it.
fn parse_line(line: &[u8], number: usize) -> Result<Option<(Directive, std::ops::Range<usize>)>, ConfError> {
    // Joining files with `cat` leaves byte-order marks at the starts of lines.
    let start = line.len() - line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii_start().len();
    let mut buffer = line.to_vec();
    let mut position = start;
    let mut directive: Option<Directive> = None;
    while !starts_comment(line[position..].trim_ascii_start(), directive.as_ref()) {
        let word = text::next_argument(&mut buffer, &mut position);
        let Some(range) = word.map_err(|_| ConfError::UnbalancedQuotes { line: number })? else { break };
        match &mut directive {
            Some(directive) => directive.args.push(buffer[range].to_vec()),
            None => {
                let name = String::from_utf8_lossy(&buffer[range]).to_ascii_lowercase();
                directive = Some(Directive { line: number, name, args: Vec::new() });
            }
        }
    }
    if line[..position].contains(&0) {
        return Err(ConfError::ZeroByte { line: number });
    }
    Ok(directive.map(|directive| (directive, start..position)))
}

fn starts_comment(rest: &[u8], so_far: Option<&Directive>) -> bool {
    let Some(after) = rest.strip_prefix(b"#") else { return false };
    match so_far {
        None => true,
        Some(directive) if directive.args.is_empty() => false,
        Some(directive) if HASH_VALUED.contains(&directive.name.as_str()) => {
            after.first().is_some_and(u8::is_ascii_whitespace) && !after.trim_ascii().is_empty()
        }
        Some(_) => true,
    }
}
