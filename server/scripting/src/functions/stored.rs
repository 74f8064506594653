//! Libraries as they are stored: the first line of their source, and the payload of FUNCTION DUMP. No Lua runs here.

use std::io::Read;

use perdure_formats::rdb::{Dump, Encoder, Reader, Record};
use perdure_store::error::{Error, Result, quoted};

use crate::flags::{Shebang, split_first_line};

/// The version and the checksum that end a payload.
const TRAILER_LEN: usize = 10;

/// The name in a library's first line, `#!lua name=NAME`.
pub fn library_name(source: &[u8]) -> Result<String> {
    split_library(source).map(|(name, _)| name)
}

/// A library's name and its code.
pub fn split_library(source: &[u8]) -> Result<(String, &[u8])> {
    const INVALID: Error = Error::fixed("ERR Invalid library metadata");
    if !source.starts_with(b"#!") {
        return Err(Error::fixed("ERR Missing library metadata"));
    }
    let (line, code) = split_first_line(source).ok_or(INVALID)?;
    let shebang = Shebang::parse(line).ok_or(INVALID)?;
    let mut name = None;
    for option in &shebang.options {
        let Some((_, value)) = option.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name=")) else {
            return Err(Error::new(format!("ERR Invalid metadata value given: {}", quoted(option))));
        };
        if name.replace(value).is_some() {
            return Err(Error::fixed("ERR Invalid metadata value, name argument was given multiple times"));
        }
    }
    let name = checked_name("Library", name.ok_or(Error::fixed("ERR Library name was not given"))?)?;
    if !shebang.is_lua() {
        return Err(Error::new(format!("ERR Engine '{}' not found", quoted(&shebang.engine))));
    }
    Ok((name, code))
}

/// Checks the name of a library or a function.
pub fn checked_name(what: &str, name: &[u8]) -> Result<String> {
    if name.is_empty() || !name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err(Error::new(format!(
            "ERR {what} names can only contain letters, numbers, or underscores(_) and must be at least one character long"
        )));
    }
    Ok(String::from_utf8_lossy(name).into_owned())
}

pub fn dump<'a>(sources: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut encoder = Encoder::new(true);
    sources.for_each(|source| encoder.function(source));
    encoder.into_dump()
}

/// The sources in a payload of FUNCTION DUMP.
pub fn libraries_of_dump(payload: &[u8]) -> Result<Vec<Vec<u8>>> {
    const UNREADABLE: Error = Error::fixed("ERR can not read data");
    Dump::open(payload).map_err(|_| Error::fixed("ERR DUMP payload version or checksum are wrong"))?;
    let records = &payload[..payload.len() - TRAILER_LEN];

    // The records are those of an RDB file, so they are read as one.
    let mut frame = Encoder::new(false);
    frame.end();
    let header = frame.header().to_bytes();
    let end_offset = (header.len() + records.len()) as u64;
    let file = header.chain(records).chain(frame.bytes()).chain(&[0; 8][..]);
    let mut reader = Reader::new(file).map_err(|_| UNREADABLE)?;
    let mut sources = Vec::new();
    while reader.position() < end_offset {
        match reader.next_record().map_err(|_| UNREADABLE)? {
            Some(Record::Function(source)) => sources.push(source.to_vec()),
            _ => return Err(Error::fixed("ERR given type is not a function")),
        }
    }
    if reader.position() == end_offset { Ok(sources) } else { Err(UNREADABLE) }
}
