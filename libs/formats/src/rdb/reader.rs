//! Reading a file record by record.

use std::io::Read;

use super::collections::{Cursor, Progress};
use super::header::COMPRESSED_MAGIC;
use super::input::{AnyInput, Begun, Input};
use super::{Dialect, Error, Header, Problem, Value, codes, value};

/// One thing that a file says.
pub enum Record<'a> {
    /// A note from the writer. Unknown names are to be ignored.
    Aux {
        name: &'a [u8],
        value: &'a [u8],
    },
    /// The keys that follow are in this database.
    Select(u64),
    /// How many keys the writer says this database has. Nothing backs that: cap it before reserving room.
    SizeHint {
        keys: u64,
        expiring: u64,
    },
    /// The source of a function library.
    Function(&'a [u8]),
    Key(Entry<'a>),
}

/// A key, with all that the file says about it.
pub struct Entry<'a> {
    pub db: u64,
    pub key: &'a [u8],
    /// Unix time, possibly past.
    pub expiry_ms: Option<i64>,
    pub idle_seconds: Option<u64>,
    pub frequency: Option<u8>,
    pub value: Value<'a>,
}

/// A streaming reader with its own buffer: give it the bare file.
pub struct Reader<R> {
    state: State,
    input: Input<R>,
}

impl<R: Read> Reader<R> {
    /// Reads the header.
    pub fn new(source: R) -> Result<Self, Error> {
        let mut input = Input::new(source);
        let header = read_header(&mut input).map_err(|problem| Error::new(problem, 0, None, None))?;
        let state = State { header, db: 0, key: Vec::new(), progress: Progress::new(), end: None };
        Ok(Self { state, input })
    }

    /// Neither computes nor compares the CRC.
    pub fn skip_checksum(&mut self) {
        self.input.skip_checksum();
    }

    pub fn header(&self) -> Header {
        self.state.header
    }

    /// How many bytes have been decoded. After the end, the length of the RDB data.
    pub fn position(&self) -> u64 {
        self.input.position()
    }

    /// Where the latest record starts.
    pub fn record_offset(&self) -> u64 {
        self.state.progress.offset
    }

    /// Whether the end has been reached, and there a checksum was compared. A file may have none.
    pub fn checksum_verified(&self) -> bool {
        self.state.end == Some(End::Verified)
    }

    /// The next record, or `None` once the end marker and a good checksum have been read. Only then can the records
    /// be trusted.
    ///
    /// Whatever the caller left of the previous value is checked and passed over.
    #[inline]
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>, Error> {
        self.state.next_record(&mut self.input)
    }

    /// The bytes that were taken from the source but not decoded, and the source. After the end, they are what
    /// follows the RDB data.
    pub fn into_rest(self) -> (Vec<u8>, R) {
        self.input.into_rest()
    }
}

fn read_header(input: &mut AnyInput<'_>) -> Result<Header, Problem> {
    let bytes = input.array()?;
    if bytes.starts_with(COMPRESSED_MAGIC) {
        return Err(Problem::Unsupported("Valkey's compression of a whole RDB file".into()));
    }
    Header::parse(&bytes).ok_or(Problem::NotRdb)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Verified,
    Unverified,
}

struct State {
    header: Header,
    db: u64,
    /// A copy of the key of a value whose pieces push the original out of the buffer.
    key: Vec<u8>,
    progress: Progress,
    end: Option<End>,
}

/// What the opcodes before a key say about it.
#[derive(Default, PartialEq, Eq)]
struct Prefix {
    expiry_ms: Option<i64>,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl State {
    fn next_record<'a>(&'a mut self, input: &'a mut AnyInput<'a>) -> Result<Option<Record<'a>>, Error> {
        if self.progress.is_in_value() {
            Cursor { input, progress: &mut self.progress, key: Some(&self.key) }.drain()?;
        }
        if self.end.is_some() {
            return Ok(None);
        }
        let mut prefix = Prefix::default();
        let code = self.read_code(input, &mut prefix).map_err(|problem| self.progress.fail(problem, None, None))?;
        if code >= codes::FIRST_OPCODE {
            let record = self.read_opcode(input, code, &prefix);
            return record.map_err(|problem| self.progress.fail(problem, Some(code), None));
        }
        let key = input.string().map_err(|problem| self.progress.fail(problem, Some(code), None))?;
        let string = (code == codes::STRING).then(|| input.begin_string()).transpose();
        let (key, value) = match string {
            Err(problem) => return Err(self.progress.fail(problem, Some(code), Some(input.get(key)))),
            Ok(Some(Begun::Whole(value))) => (input.get(key), Value::String(input.get(value))),
            Ok(string) => {
                input.get(key).clone_into(&mut self.key);
                self.progress.code = code;
                let cursor = Cursor { input, progress: &mut self.progress, key: Some(&self.key) };
                match string {
                    Some(Begun::Long(unread)) => (&self.key[..], value::long_string(cursor, unread)),
                    _ => (&self.key[..], value::read(cursor, self.header.dialect)?),
                }
            }
        };
        let Prefix { expiry_ms, idle_seconds, frequency } = prefix;
        Ok(Some(Record::Key(Entry { db: self.db, key, expiry_ms, idle_seconds, frequency, value })))
    }

    /// Reads up to and including the byte that says what the record is.
    #[inline]
    fn read_code(&mut self, input: &mut AnyInput<'_>, prefix: &mut Prefix) -> Result<u8, Problem> {
        self.progress.check()?;
        self.progress.offset = input.position();
        loop {
            input.release();
            match input.byte()? {
                code @ ..codes::FIRST_OPCODE => return Ok(code),
                codes::EXPIRY_MS => prefix.expiry_ms = Some(input.time()?),
                codes::EXPIRY_SECONDS => prefix.expiry_ms = Some(i64::from(i32::from_le_bytes(input.array()?)) * 1000),
                codes::IDLE => prefix.idle_seconds = Some(input.length()?),
                codes::FREQUENCY => prefix.frequency = Some(input.byte()?),
                codes::SLOT_INFO => {
                    let (_slot, _keys, _expiring) = (input.length()?, input.length()?, input.length()?);
                    self.progress.offset = input.position();
                }
                code => return Ok(code),
            }
        }
    }

    fn read_opcode<'a>(
        &mut self,
        input: &'a mut AnyInput<'_>,
        code: u8,
        prefix: &Prefix,
    ) -> Result<Option<Record<'a>>, Problem> {
        let unsupported = |what: &str| Err(Problem::Unsupported(what.into()));
        match (code, self.header.dialect) {
            (codes::MODULE_AUX, _) => Err(value::module_data(input.length()?)),
            (codes::FUNCTION_DRAFT, _) => unsupported("a function from a release candidate of Redis 7.0"),
            (codes::KEY_METADATA, Dialect::Redis) => unsupported("a module's metadata on a key"),
            (codes::VALKEY_SLOT_IMPORT, Dialect::Valkey) => unsupported("an unfinished slot import"),
            (..=codes::SLOT_INFO, _) => unsupported("an unknown kind of record"),
            _ if *prefix != Prefix::default() => Err(Problem::Corrupt("an expiry or access time has no key")),
            (codes::AUX, _) => {
                let (name, value) = (input.string()?, input.string()?);
                Ok(Some(Record::Aux { name: input.get(name), value: input.get(value) }))
            }
            (codes::SELECT, _) => {
                self.db = input.length()?;
                Ok(Some(Record::Select(self.db)))
            }
            (codes::SIZE_HINT, _) => Ok(Some(Record::SizeHint { keys: input.length()?, expiring: input.length()? })),
            (codes::FUNCTION, _) => Ok(Some(Record::Function(input.lone_string()?))),
            _ => {
                self.end = Some(self.read_end(input)?);
                Ok(None)
            }
        }
    }

    fn read_end(&self, input: &mut AnyInput<'_>) -> Result<End, Problem> {
        if !self.header.has_checksum() {
            return Ok(End::Unverified);
        }
        match (input.checksum(), u64::from_le_bytes(input.array()?)) {
            (None, _) | (_, 0) => Ok(End::Unverified),
            (Some(computed), stored) if computed == stored => Ok(End::Verified),
            (Some(computed), stored) => Err(Problem::Checksum { stored, computed }),
        }
    }
}
