//! `cjson.decode`. Its messages name tokens as cjson's do, since applications match on them.

use std::borrow::Cow;

use mlua::{Error, Lua, Result, Value};

use super::Settings;
use crate::MAX_DEPTH;

pub fn decode(lua: &Lua, text: &[u8], settings: &Settings) -> Result<Value> {
    if let [0, _, ..] | [_, 0, ..] = text {
        return Err(Error::runtime("JSON parser does not support UTF-16 or UTF-32"));
    }
    let lexer = Lexer { text, at: 0, start: 0, is_lenient: settings.decode_invalid_numbers == "on" };
    let mut parser = Parser { lua, lexer, max_depth: settings.decode_max_depth.min(MAX_DEPTH) };
    let first = parser.lexer.token();
    let value = parser.value(first, 1)?;
    match parser.lexer.token() {
        Token::End => Ok(value),
        other => Err(parser.expected("the end", &other)),
    }
}

enum Token<'a> {
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

impl Token<'_> {
    fn name(&self) -> &'static str {
        match self {
            Self::Mark(b'{') => "T_OBJ_BEGIN",
            Self::Mark(b'}') => "T_OBJ_END",
            Self::Mark(b'[') => "T_ARR_BEGIN",
            Self::Mark(b']') => "T_ARR_END",
            Self::Mark(b':') => "T_COLON",
            Self::Mark(_) => "T_COMMA",
            Self::String(_) => "T_STRING",
            Self::Number(_) => "T_NUMBER",
            Self::Boolean(_) => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::End => "T_END",
            Self::Invalid(problem) => problem,
        }
    }
}

struct Parser<'a> {
    lua: &'a Lua,
    lexer: Lexer<'a>,
    max_depth: usize,
}

impl Parser<'_> {
    fn value(&mut self, first: Token<'_>, depth: usize) -> Result<Value> {
        match first {
            Token::String(text) => self.lua.create_string(text).map(Value::String),
            Token::Number(number) => Ok(Value::Number(number)),
            Token::Boolean(boolean) => Ok(Value::Boolean(boolean)),
            Token::Null => Ok(Value::NULL),
            Token::Mark(b'{' | b'[') if depth > self.max_depth => Err(Error::runtime(format!(
                "Found too many nested data structures ({depth}) at character {}",
                self.lexer.at
            ))),
            Token::Mark(b'{') => self.object(depth + 1),
            Token::Mark(b'[') => self.array(depth + 1),
            other => Err(self.expected("value", &other)),
        }
    }

    fn array(&mut self, depth: usize) -> Result<Value> {
        let table = self.lua.create_table()?;
        for index in 1.. {
            match self.lexer.token() {
                Token::Mark(b']') if index == 1 => break,
                first => table.raw_seti(index, self.value(first, depth)?)?,
            }
            if !self.has_more(b']', "comma or array end")? {
                break;
            }
        }
        Ok(Value::Table(table))
    }

    fn object(&mut self, depth: usize) -> Result<Value> {
        let table = self.lua.create_table()?;
        for index in 1usize.. {
            let key = match self.lexer.token() {
                Token::Mark(b'}') if index == 1 => break,
                Token::String(key) => self.lua.create_string(key)?,
                other => return Err(self.expected("object key string", &other)),
            };
            let first = match self.lexer.token() {
                Token::Mark(b':') => self.lexer.token(),
                other => return Err(self.expected("colon", &other)),
            };
            table.raw_set(key, self.value(first, depth)?)?;
            if !self.has_more(b'}', "comma or object end")? {
                break;
            }
        }
        Ok(Value::Table(table))
    }

    fn has_more(&mut self, end: u8, expected: &str) -> Result<bool> {
        match self.lexer.token() {
            Token::Mark(mark) if mark == b',' || mark == end => Ok(mark == b','),
            other => Err(self.expected(expected, &other)),
        }
    }

    fn expected(&self, what: &str, found: &Token<'_>) -> Error {
        Error::runtime(format!("Expected {what} but found {} at character {}", found.name(), self.lexer.start + 1))
    }
}

struct Lexer<'a> {
    text: &'a [u8],
    at: usize,
    /// Where the latest token starts, or where it went wrong.
    start: usize,
    /// Whether to take numbers that C reads and JSON forbids: `+1`, `01`, `0x1`, `inf`, `nan`.
    is_lenient: bool,
}

impl<'a> Lexer<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn token(&mut self) -> Token<'a> {
        self.at += run_len(self.rest(), |byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r'));
        self.start = self.at;
        let (token, len) = match self.rest() {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            rest @ [b'-' | b'0'..=b'9', ..] if !self.is_lenient && is_beyond_json(rest) => {
                (Token::Invalid("invalid number"), 0)
            }
            rest @ [b'-' | b'0'..=b'9', ..] => number(rest),
            rest if self.is_lenient && is_beyond_json(rest) => number(rest),
            _ => (Token::Invalid("invalid token"), 0),
        };
        self.at += len;
        token
    }

    fn string(&mut self) -> Token<'a> {
        self.at += 1;
        let mut unescaped = Vec::new();
        let problem = loop {
            let plain = &self.rest()[..run_len(self.rest(), |byte| !matches!(byte, b'"' | b'\\' | 0))];
            self.at += plain.len();
            if let [b'"', ..] = self.rest() {
                self.at += 1;
                if unescaped.is_empty() {
                    return Token::String(Cow::Borrowed(plain));
                }
                unescaped.extend_from_slice(plain);
                return Token::String(Cow::Owned(unescaped));
            }
            unescaped.extend_from_slice(plain);
            match unescape(self.rest()) {
                Ok((character, len)) => {
                    unescaped.extend(character.encode_utf8(&mut [0; 4]).bytes());
                    self.at += len;
                }
                Err(problem) => break problem,
            }
        };
        self.start = self.at;
        Token::Invalid(problem)
    }
}

fn run_len(text: &[u8], belongs: impl Fn(u8) -> bool) -> usize {
    text.iter().take_while(|&&byte| belongs(byte)).count()
}

/// The character that the escape at the start of `text` stands for, and the length of the escape.
fn unescape(text: &[u8]) -> std::result::Result<(char, usize), &'static str> {
    match text {
        [b'\\', b'u', ..] => unescape_unicode(text).ok_or("invalid unicode escape code"),
        [b'\\', same @ (b'"' | b'\\' | b'/'), ..] => Ok((char::from(*same), 2)),
        [b'\\', b'b', ..] => Ok(('\x08', 2)),
        [b'\\', b't', ..] => Ok(('\t', 2)),
        [b'\\', b'n', ..] => Ok(('\n', 2)),
        [b'\\', b'f', ..] => Ok(('\x0c', 2)),
        [b'\\', b'r', ..] => Ok(('\r', 2)),
        [b'\\', ..] => Err("invalid escape code"),
        _ => Err("unexpected end of string"),
    }
}

fn unescape_unicode(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0u16, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    };
    let character = char::decode_utf16([0, 6].into_iter().map_while(unit)).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}

fn starts_with_word(text: &[u8], word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
}

fn is_beyond_json(text: &[u8]) -> bool {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    matches!(text, [b'+', ..])
        || matches!(unsigned, [b'0', b'x' | b'X' | b'0'..=b'9', ..])
        || starts_with_word(unsigned, "inf")
        || starts_with_word(unsigned, "nan")
}

/// The longest number at the start of `text`, and its length.
fn number(text: &[u8]) -> (Token<'static>, usize) {
    let sign_len = usize::from(matches!(text, [b'-' | b'+', ..]));
    let unsigned = &text[sign_len..];
    let (magnitude, len) = match unsigned {
        [b'0', b'x' | b'X', digits @ ..] if digits.first().is_some_and(u8::is_ascii_hexdigit) => {
            let digits = digits.iter().map_while(|&digit| char::from(digit).to_digit(16));
            digits.fold((0.0, 2), |(value, len), digit| (value * 16.0 + f64::from(digit), len + 1))
        }
        _ => {
            let word = ["infinity", "inf", "nan"].into_iter().find(|word| starts_with_word(unsigned, word));
            let len = word.map_or_else(|| decimal_len(unsigned), str::len);
            match String::from_utf8_lossy(&unsigned[..len]).parse() {
                Ok(magnitude) => (magnitude, len),
                Err(_) => return (Token::Invalid("invalid number"), 0),
            }
        }
    };
    (Token::Number(if text[0] == b'-' { -magnitude } else { magnitude }), sign_len + len)
}

fn decimal_len(text: &[u8]) -> usize {
    let digits = |from: usize| run_len(&text[from..], |byte| byte.is_ascii_digit());
    let mut len = digits(0);
    if text.get(len) == Some(&b'.') {
        len += 1 + digits(len + 1);
    }
    match text[len..] {
        [b'e' | b'E', b'0'..=b'9', ..] => len + 1 + digits(len + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => len + 2 + digits(len + 2),
        _ => len,
    }
}
