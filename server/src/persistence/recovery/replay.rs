//! Replaying a log file: one thread verifies, parses and hashes, and the other executes.
//!
//! Commands run with no client, so no password, memory limit or clock can make them differ from the first time.

use std::path::Path;

use perdure_formats::aof::{Chunk, Command, Reader, Start, Step, Verdict};
use perdure_formats::resp::{Protocol, ReplyBuffer};
use perdure_store::Random;
use perdure_store::commands::arguments::database_index;
use perdure_store::context::{Args, Context, Request};
use perdure_store::error::{Error, quoted};
use perdure_store::keyspace::{Clock, Keyspace};
use perdure_store::table::KeyHash;
use perdure_store::types::Limits;

use super::read_ahead::pipe;
use super::{Loader, Progress, RecoveryError, Result, libraries};
use crate::commands::{self, Action, Registered};
use crate::disk::Doing;

/// Keys are prefetched for this many commands at a time.
const RUN: usize = 64;

#[derive(Default)]
struct Piece {
    chunk: Chunk,
    /// For each command, its row of the table and the hash of its first argument.
    rows: Vec<Option<&'static Registered>>,
    hashes: Vec<KeyHash>,
}

impl Piece {
    fn prepare(&mut self) {
        self.rows.clear();
        self.hashes.clear();
        for command in self.chunk.commands() {
            let second = command.args().nth(1);
            self.rows.push(commands::find(command.name(), second).ok());
            self.hashes.push(KeyHash::of(second.unwrap_or_default()));
        }
    }
}

struct Replayer<'a> {
    keyspace: &'a mut Keyspace,
    path: &'a Path,
    db: usize,
    clock: Clock,
    limits: Limits,
    reply: ReplyBuffer,
    random: Random,
    failures: u64,
}

impl Loader<'_> {
    pub(super) fn replay(&mut self, path: &Path, len: u64, start: Start) -> Result<Verdict> {
        let request = self.request;
        let mut reader = Reader::new(self.disk.reader(path, start.position)?, start);
        let mut verdict = None;
        let produce = |piece: &mut Piece| {
            if let Step::End(end) = reader.read(&mut piece.chunk).doing("read", path)? {
                verdict = Some(*end);
            }
            piece.prepare();
            Ok(verdict.is_none())
        };
        self.keyspace.journal_mut().set_muted(true);
        let mut replayer = Replayer {
            keyspace: &mut self.keyspace,
            path,
            db: 0,
            clock: Clock::Replay(request.progress.started().unix_ms()),
            limits: Limits { string_bytes: isize::MAX as usize, ..request.limits.clone() },
            reply: ReplyBuffer::new(Protocol::Resp2),
            random: Random::with_seed(0),
            failures: 0,
        };
        pipe(len - start.position, produce, |piece| replayer.run(piece, &request.progress))?;
        if replayer.failures > 0 {
            log::warn!("{} commands in {} gave an error, and had no effect", replayer.failures, path.display());
        }
        self.keyspace.journal_mut().set_muted(false);
        Ok(verdict.expect("the reader ends with a verdict"))
    }
}

impl Replayer<'_> {
    fn run(&mut self, piece: &Piece, progress: &Progress) -> Result<()> {
        let mut args = Vec::new();
        for (index, command) in piece.chunk.commands().enumerate() {
            if index % RUN == 0 {
                self.keyspace.table(self.db).prefetch(&piece.hashes[index..piece.hashes.len().min(index + RUN)]);
            }
            args.clear();
            args.extend(command.args());
            self.execute(piece.rows[index], command, &args)?;
            progress.delay(|| command.position());
        }
        if !piece.chunk.is_empty() {
            progress.set_position(piece.chunk.end_position());
        }
        drop(self.keyspace.take_garbage());
        Ok(())
    }

    #[inline]
    fn execute(&mut self, row: Option<&Registered>, command: Command, args: Args) -> Result<()> {
        let (path, databases) = (self.path, self.keyspace.database_count());
        let refuse = |cause| {
            let name = quoted(args[0]).escape_debug().to_string();
            Err(RecoveryError::Command { path: path.to_owned(), position: command.position(), name, cause })
        };
        let Some(row) = row else { return refuse("it is unknown") };
        if !row.spec.accepts(args.len()) {
            return refuse("it has the wrong number of arguments");
        }
        let result = match (row.action, row.spec.name) {
            (Action::Data(handler), _) => {
                self.reply.truncate(0);
                let db = self.keyspace.database(self.db, self.clock);
                let (reply, random, limits) = (&mut self.reply, &mut self.random, &self.limits);
                Context { db, reply, random, limits, is_scripted: false, wait: None }
                    .run(handler, Request { args, encoded: None })
            }
            (_, "select") => database_index(args[1], databases).map(|db| self.db = db),
            (_, "function|load" | "function|delete" | "function|flush" | "function|restore") => {
                let Ok(libraries) = libraries::apply(self.keyspace.libraries(), args) else {
                    return refuse("its library cannot be read");
                };
                self.keyspace.set_libraries(libraries, self.db, args);
                Ok(())
            }
            (_, "script|load" | "script|flush" | "multi" | "exec" | "ping" | "publish" | "spublish") => Ok(()),
            _ => return refuse("it does not change data by itself"),
        };
        match result {
            Err(error) if error == Error::DB_OUT_OF_RANGE => {
                return Err(RecoveryError::Database { path: path.to_owned(), position: command.position(), databases });
            }
            // An option that we do not know: going on would lose a write that the other server made.
            Err(error) if error == Error::SYNTAX => return refuse("its options are unknown"),
            Err(_) if row.spec.name.starts_with("restore") => return refuse("its payload cannot be loaded"),
            Err(_) => self.failures += 1,
            Ok(()) => {}
        }
        Ok(())
    }
}
