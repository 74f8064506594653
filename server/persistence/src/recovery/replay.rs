//! Replaying a log file: one thread verifies, parses and hashes, and the other executes.

use std::collections::{HashMap, VecDeque};
use std::path::Path;

use perdure_formats::aof::{Chunk, Command, Reader, Start, Step, Verdict};
use perdure_store::UnixMs;
use perdure_store::command::{Replay, ScriptBy, Traits};
use perdure_store::context::Args;
use perdure_store::error::{Error, quoted};
use perdure_store::keyspace::{Clock, Event, Keyspace};
use perdure_store::table::{Entry, KeyHash};

use super::forecast::Forecast;
use super::read_ahead::{self, Pass, pipe};
use super::scripts::{ScriptHost, Scripts};
use super::{Applier, Fault, FindCommand, Loader, MemoryBound, Progress, RecoveryError, Result, Row};
use crate::disk::Doing;

/// Keys are prefetched for this many commands at a time.
const RUN: usize = 64;

#[derive(Default)]
struct Piece {
    chunk: Chunk,
    /// For each command, its row of the table and the hash of its first argument.
    rows: Vec<Option<Row>>,
    hashes: Vec<KeyHash>,
    /// For each plain SET, or for none.
    entries: VecDeque<Entry>,
}

/// The key and the value of the command that most logs mostly hold.
#[inline]
fn plain_set<'a>(row: Option<Row>, command: Command<'a>) -> Option<(&'a [u8], &'a [u8])> {
    match command.arg_ranges() {
        [_, _, _] if row?.spec.has(Traits::PLAIN_SET) => command.args().nth(1).zip(command.args().nth(2)),
        _ => None,
    }
}

impl read_ahead::Piece for Piece {
    fn weight(&self) -> usize {
        self.chunk.memory() + 24 * self.rows.capacity()
    }
}

impl Piece {
    fn prepare(&mut self, find_command: FindCommand, makes_entries: bool) {
        self.rows.clear();
        self.hashes.clear();
        for command in self.chunk.commands() {
            let second = command.args().nth(1);
            let row = find_command(command.name(), second);
            self.entries.extend(
                plain_set(row, command)
                    .filter(|_| makes_entries)
                    .map(|(key, value)| Entry::with_string(key, value, None)),
            );
            self.rows.push(row);
            self.hashes.push(KeyHash::of(second.unwrap_or_default()));
        }
    }
}

struct Replayer<'a> {
    keyspace: &'a mut Keyspace,
    path: &'a Path,
    applier: Applier,
    now: UnixMs,
    scripts: &'a mut Scripts,
    room: MemoryBound,
    find_command: FindCommand,
    /// The time of the last command that has one.
    time_ms: &'a mut Option<u64>,
    len: u64,
    forecasts: HashMap<usize, Forecast>,
    has_reserved: bool,
}

impl Loader<'_> {
    /// Also returns the database that is selected at the end.
    pub(super) fn replay(&mut self, path: &Path, len: u64, start: Start) -> Result<(Verdict, usize)> {
        let request = self.request;
        let disk = self.disk;
        let reopen = |position| disk.reader(path, position).map_err(std::io::Error::other);
        let mut reader = Reader::reopening(disk.reader(path, start.position)?, start, reopen);
        let (mut verdict, mut makes_entries) = (None, false);
        let produce = |piece: &mut Piece, _: &mut Pass<Piece>| {
            if let Step::End(end) = reader.read(&mut piece.chunk).doing("read", path)? {
                verdict = Some(*end);
            }
            // The threads take turns at allocating, since the kernel's clearing of new pages is much of the work.
            makes_entries = !makes_entries && request.room.keeps_data();
            piece.prepare(request.find_command, makes_entries);
            Ok(verdict.is_none())
        };
        self.keyspace.journal_mut().set_muted(true);
        let mut replayer = Replayer {
            keyspace: &mut self.keyspace,
            path,
            applier: Applier::new(0, &request.limits),
            now: request.progress.started().unix_ms(),
            scripts: &mut self.scripts,
            room: request.room,
            find_command: request.find_command,
            time_ms: &mut self.log_time_ms,
            len,
            forecasts: HashMap::new(),
            has_reserved: false,
        };
        pipe(len - start.position, produce, |piece| replayer.run(piece, &request.progress))?;
        let db = replayer.applier.db;
        if replayer.has_reserved {
            self.keyspace.shrink_to_fit();
        }
        self.keyspace.journal_mut().set_muted(false);
        Ok((verdict.expect("the reader ends with a verdict"), db))
    }
}

impl Replayer<'_> {
    fn run(&mut self, piece: &mut Piece, progress: &Progress) -> Result<()> {
        let mut args = Vec::new();
        for (index, command) in piece.chunk.commands().enumerate() {
            if index % RUN == 0 {
                self.keyspace
                    .table(self.applier.db)
                    .prefetch(&piece.hashes[index..piece.hashes.len().min(index + RUN)]);
            }
            if let Some((key, value)) = plain_set(piece.rows[index], command).filter(|_| self.room.keeps_data()) {
                let entry = piece.entries.pop_front().unwrap_or_else(|| Entry::with_string(key, value, None));
                let mut db = self.keyspace.database(self.applier.db, Clock::Replay(self.now));
                db.put_hashed(piece.hashes[index], entry);
                db.changed(key, Event::SET, 1);
            } else {
                args.clear();
                args.extend(command.args());
                self.execute(piece.rows[index], command, &args)?;
            }
            progress.delay(|| command.position());
        }
        if !piece.chunk.is_empty() {
            progress.set_position(piece.chunk.end_position());
            self.make_room(piece.chunk.end_position());
        }
        *self.time_ms = piece.chunk.commands().rev().find_map(Command::time_ms).max(*self.time_ms);
        drop(self.keyspace.take_garbage());
        self.room.check(0)
    }

    fn make_room(&mut self, position: u64) {
        let db = self.applier.db;
        let keys = self.keyspace.table(db).len();
        let forecast = self.forecasts.entry(db).or_insert_with(|| Forecast::new(keys, position));
        if let Some(capacity) = forecast.advise(keys, position, self.len) {
            self.keyspace.reserve_as_guessed(db, capacity);
            self.has_reserved = true;
        }
    }

    #[inline]
    fn execute(&mut self, row: Option<Row>, command: Command, args: Args) -> Result<()> {
        let result = match row.filter(|row| row.spec.accepts(args.len())).map(|row| row.spec.replay) {
            Some(Replay::ScriptLoad) => {
                self.scripts.remember(args[2]);
                Ok(())
            }
            // Without its data, a script may do anything, even run for ever.
            Some(Replay::Script(_)) if !self.room.keeps_data() => Ok(()),
            Some(Replay::Script(by)) => self.scripts.run(
                by == ScriptBy::Sha,
                args,
                ScriptHost::new(&mut self.applier, self.keyspace, self.now, self.find_command),
            ),
            _ if !self.room.keeps_data() => self.try_out(row, args),
            _ => self.applier.apply(self.keyspace, self.now, row, args),
        };
        result.map_err(|cause| {
            let (path, position) = (self.path.to_owned(), command.position());
            match cause {
                Fault::Database => {
                    RecoveryError::Database { path, position, databases: self.keyspace.database_count() }
                }
                _ => RecoveryError::Command { path, position, name: quoted(args[0]).escape_debug().to_string(), cause },
            }
        })
    }

    /// Runs a command on an empty database, and empties that again.
    fn try_out(&mut self, row: Option<Row>, args: Args) -> std::result::Result<(), Fault> {
        let misses_key = |error: &Error| {
            ["no such key", "NOGROUP", "requires the key to exist"].iter().any(|part| error.text().contains(part))
        };
        match self.applier.apply(self.keyspace, self.now, row, args) {
            Err(Fault::Failed(error)) if misses_key(&error) => {}
            result => result?,
        }
        self.applier.apply(self.keyspace, self.now, (self.find_command)(b"flushdb", None), &[b"flushdb"])
    }
}
