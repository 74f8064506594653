//! Reads files from end to end, and records what is in them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::path::Path;

use perdure_formats::aof::{self, Command, HistoryId, LogOffset, Verdict};
use perdure_formats::rdb::{self, Record};

use crate::Status;
use crate::error::{At, Error};
use crate::layout::{Log, Part, Role, starts_as_rdb};

/// What an RDB file, or the RDB part of a log's file, holds.
#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    pub header: Option<rdb::Header>,
    pub time_ms: Option<u64>,
    /// Whether the time has its milliseconds; Redis records whole seconds.
    pub is_time_exact: bool,
    /// The place in the log that Perdure took it at.
    pub history: Option<HistoryId>,
    pub offset: Option<LogOffset>,
    pub keys_by_type: BTreeMap<&'static str, u64>,
    pub expiring: u64,
    pub databases: BTreeSet<u64>,
    pub functions: u64,
    pub checksum_verified: bool,
    pub len: u64,
    /// With this, the rest describes only the records before it.
    pub error: Option<rdb::Error>,
}

impl Snapshot {
    fn note(&mut self, name: &[u8], value: &str) {
        match (name, value.parse::<u64>()) {
            (b"ctime", Ok(seconds)) if !self.is_time_exact => self.time_ms = Some(seconds.saturating_mul(1000)),
            (b"perdure-time-ms", Ok(ms)) => (self.time_ms, self.is_time_exact) = (Some(ms), true),
            (b"perdure-offset", Ok(offset)) => self.offset = Some(LogOffset(offset)),
            (b"perdure-history", _) => self.history = value.parse().ok(),
            _ => {}
        }
    }
}

/// What the commands of a file are.
#[derive(Debug)]
pub(crate) struct Commands {
    /// The file position of the first.
    pub start: u64,
    pub verdict: Verdict,
    pub times_ms: Option<(u64, u64)>,
    pub last_flush: Option<aof::LastCommand>,
}

#[derive(Debug)]
pub(crate) struct InspectedPart {
    pub part: Part,
    /// `None` if the file is missing.
    pub len: Option<u64>,
    pub snapshot: Option<Snapshot>,
    /// `None` if the file is missing or its snapshot is damaged.
    pub commands: Option<Commands>,
}

impl InspectedPart {
    pub fn verdict(&self) -> Option<&Verdict> {
        self.commands.as_ref().map(|commands| &commands.verdict)
    }

    pub fn is_sound(&self) -> bool {
        matches!(self.verdict(), Some(Verdict::Clean(_)))
    }

    /// The offset that the next file must start at, if this one settles it.
    pub fn next_offset(&self) -> Option<LogOffset> {
        Some(self.verdict().filter(|_| self.is_sound() && self.part.role != Role::Base)?.summary().end_offset)
    }
}

/// Whether a log's files can be read to their end.
pub(crate) fn status(parts: &[InspectedPart]) -> Status {
    let Some(damaged) = parts.iter().position(|part| !part.is_sound()) else { return Status::Sound };
    match parts[damaged].verdict() {
        Some(Verdict::TornTail(..)) if damaged + 1 == parts.len() => Status::TornTail,
        _ => Status::Damaged,
    }
}

/// Reads all files of a log, and shows `visit` each command before the first damage.
pub(crate) fn inspect_log(
    log: &Log,
    mut visit: impl FnMut(&Part, Command<'_>) -> Result<(), Error>,
) -> Result<Vec<InspectedPart>, Error> {
    let (mut parts, mut offset, mut is_sound) = (Vec::new(), None, true);
    for part in log.parts() {
        let inspected = inspect_part(&part, offset, |command| if is_sound { visit(&part, command) } else { Ok(()) })?;
        offset = inspected.next_offset();
        is_sound &= inspected.is_sound();
        parts.push(inspected);
    }
    Ok(parts)
}

pub(crate) fn inspect_part(
    part: &Part,
    offset: Option<LogOffset>,
    visit: impl FnMut(Command<'_>) -> Result<(), Error>,
) -> Result<InspectedPart, Error> {
    let path = &part.path;
    let mut inspected = InspectedPart { part: part.clone(), len: None, snapshot: None, commands: None };
    if !path.try_exists().at("read", path)? {
        return Ok(inspected);
    }
    inspected.len = Some(path.metadata().at("read", path)?.len());
    if part.role != Role::Increment && starts_as_rdb(path)? {
        inspected.snapshot = Some(inspect_snapshot(path)?);
    }
    if inspected.snapshot.as_ref().is_none_or(|snapshot| snapshot.error.is_none()) {
        let position = inspected.snapshot.as_ref().map_or(0, |snapshot| snapshot.len);
        inspected.commands = Some(inspect_commands(path, aof::Start { position, offset }, visit)?);
    }
    Ok(inspected)
}

pub(crate) fn open_at(path: &Path, position: u64) -> io::Result<File> {
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(position)).map(|_| file)
}

fn inspect_commands(
    path: &Path,
    start: aof::Start,
    mut visit: impl FnMut(Command<'_>) -> Result<(), Error>,
) -> Result<Commands, Error> {
    let open = |position| open_at(path, position);
    let mut reader = aof::Reader::reopening(open(start.position).at("read", path)?, start, open);
    let mut chunk = aof::Chunk::default();
    let (mut times_ms, mut last_flush) = (None::<(u64, u64)>, None);
    loop {
        if let aof::Step::End(verdict) = reader.read(&mut chunk).at("read", path)? {
            return Ok(Commands { start: start.position, verdict: *verdict, times_ms, last_flush });
        }
        for command in chunk.commands() {
            if let Some(time) = command.time_ms() {
                times_ms = Some((times_ms.map_or(time, |(first, _)| first), time));
            }
            if aof::is_flush(command.name()) {
                last_flush = Some(command.into());
            }
            visit(command)?;
        }
    }
}

pub(crate) fn inspect_snapshot(path: &Path) -> Result<Snapshot, Error> {
    let file = File::open(path).at("read", path)?;
    let mut snapshot = Snapshot::default();
    snapshot.error = read_records(file, &mut snapshot).err();
    Ok(snapshot)
}

fn read_records(file: File, snapshot: &mut Snapshot) -> Result<(), rdb::Error> {
    let mut reader = rdb::Reader::new(file)?;
    snapshot.header = Some(reader.header());
    while let Some(record) = reader.next_record()? {
        match record {
            Record::Aux { name, value } => snapshot.note(name, &String::from_utf8_lossy(value)),
            Record::Function(_) => snapshot.functions += 1,
            Record::Key(entry) => {
                *snapshot.keys_by_type.entry(entry.value.type_name()).or_default() += 1;
                snapshot.expiring += u64::from(entry.expiry_ms.is_some());
                snapshot.databases.insert(entry.db);
            }
            _ => {}
        }
    }
    (snapshot.checksum_verified, snapshot.len) = (reader.checksum_verified(), reader.position());
    Ok(())
}
