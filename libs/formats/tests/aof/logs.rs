//! Builds logs as the server writes them, and reads them back.

use perdure_formats::aof::{BatchKind, Cause, Header, HistoryId, LogOffset, Reader, Seal, Start, Verdict};
use perdure_formats::resp::write_command;

pub const HISTORY: HistoryId = HistoryId([0xab; 20]);
pub const FIRST_TIME_MS: u64 = 1_800_000_000_000;

/// Commands, each given as words between spaces.
pub fn encode(commands: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for command in commands {
        write_command(&mut bytes, &command.split(' ').map(str::as_bytes).collect::<Vec<_>>());
    }
    bytes
}

#[derive(Clone)]
pub struct Log {
    pub bytes: Vec<u8>,
    pub history: HistoryId,
    pub offset: LogOffset,
    pub synced: LogOffset,
    /// Where each seal starts.
    pub seals: Vec<usize>,
}

impl Log {
    pub fn new() -> Self {
        Self::after(Vec::new(), HISTORY, 0)
    }

    /// Appends a header to a file.
    pub fn after(mut bytes: Vec<u8>, history: HistoryId, offset: u64) -> Self {
        let offset = LogOffset(offset);
        Header { history, offset }.write(&mut bytes);
        Self { bytes, history, offset, synced: offset, seals: Vec::new() }
    }

    pub fn batch(self, commands: &[&str]) -> Self {
        let is_flush = matches!(commands, ["FLUSHALL" | "FLUSHDB" | "FLUSHALL ASYNC"]);
        self.payload(&encode(commands), if is_flush { BatchKind::Flush } else { BatchKind::Commands })
    }

    pub fn set(self, key: &str, value: &[u8]) -> Self {
        let mut payload = Vec::new();
        write_command(&mut payload, &[b"SET", key.as_bytes(), value]);
        self.payload(&payload, BatchKind::Commands)
    }

    pub fn payload(mut self, payload: &[u8], kind: BatchKind) -> Self {
        let time_ms = FIRST_TIME_MS + self.seals.len() as u64;
        self.seals.push(self.bytes.len());
        Seal::new(payload, self.offset, time_ms, self.synced, kind).write(self.history, &mut self.bytes);
        self.unsealed(payload)
    }

    pub fn unsealed(mut self, commands: &[u8]) -> Self {
        self.offset += commands.len() as u64;
        self.raw(commands)
    }

    pub fn raw(mut self, bytes: &[u8]) -> Self {
        self.bytes.extend_from_slice(bytes);
        self
    }

    pub fn sync(self) -> Self {
        Self { synced: self.offset, ..self }
    }

    /// Ends the file as a clean shutdown does.
    pub fn close(self) -> Self {
        self.sync().batch(&[])
    }
}

pub struct Loaded {
    /// Each as words between spaces.
    pub commands: Vec<String>,
    pub verdict: Verdict,
}

pub fn load(file: &[u8]) -> Loaded {
    load_from(file, Start::default())
}

pub fn load_from(file: &[u8], start: Start) -> Loaded {
    let mut commands = Vec::new();
    let verdict = Reader::new(&file[start.position as usize..], start)
        .for_each(|command| commands.push(command.args().map(String::from_utf8_lossy).collect::<Vec<_>>().join(" ")))
        .expect("memory can be read");
    assert_eq!(verdict.summary().commands, commands.len() as u64);
    Loaded { commands, verdict }
}

impl Loaded {
    #[track_caller]
    pub fn clean(self) -> Vec<String> {
        assert!(matches!(self.verdict, Verdict::Clean(_)), "{:?}", self.verdict);
        self.commands
    }

    #[track_caller]
    pub fn torn(&self) -> (usize, Cause) {
        let Verdict::TornTail(_, damage) = &self.verdict else { panic!("not torn: {:?}", self.verdict) };
        (damage.position as usize, damage.cause)
    }

    #[track_caller]
    pub fn corrupt(&self) -> (usize, Cause) {
        let Verdict::Corrupt(_, damage) = &self.verdict else { panic!("not corrupt: {:?}", self.verdict) };
        (damage.position as usize, damage.cause)
    }
}

/// Does what the server does with a file that it accepts: cuts it, and gets ready to append.
#[track_caller]
pub fn recover(file: &[u8]) -> Log {
    let verdict = load(file).verdict;
    assert!(!matches!(verdict, Verdict::Corrupt(..)), "{verdict:?}");
    let summary = verdict.summary();
    let bytes = file[..summary.end_position as usize].to_vec();
    match summary.history {
        Some(history) if summary.sealed => {
            Log { bytes, history, offset: summary.end_offset, synced: summary.end_offset, seals: Vec::new() }
        }
        _ => Log::after(bytes, HISTORY, summary.end_offset.0),
    }
}

pub fn replace(file: &[u8], old: &[u8], new: &[u8]) -> Vec<u8> {
    let (mut out, mut rest) = (Vec::new(), file);
    while let Some(at) = rest.windows(old.len()).position(|window| window == old) {
        out.extend([&rest[..at], new].concat());
        rest = &rest[at + old.len()..];
    }
    assert!(rest.len() < file.len(), "nothing was replaced");
    [&out, rest].concat()
}
