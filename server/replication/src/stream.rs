//! A primary's stream, cut into whole commands and transactions, and run as a replay is.

use std::collections::VecDeque;
use std::ops::Range;

use perdure_formats::aof::{LogOffset, Malformed, Mark, is_flush, parse_command};
use perdure_persistence::recovery::{Applier, Fault, Row};
use perdure_store::UnixMs;
use perdure_store::commands::arguments::is;
use perdure_store::context::Args;
use perdure_store::journal::Effects;
use perdure_store::keyspace::Keyspace;
use perdure_store::types::Limits;

/// What stays allocated after a large command or transaction.
const KEPT_RANGES: usize = 4096;

pub struct StreamApplier {
    /// Where the histories begin that the stream has yet to reach.
    coming: VecDeque<Mark>,
    applier: Applier,
    /// The bytes of the whole commands that have come of the next unit: a command, or a transaction.
    len: usize,
    args: Vec<Range<usize>>,
    /// Which of `args` each command has.
    commands: Vec<Range<usize>>,
    is_open: bool,
}

impl StreamApplier {
    pub fn new(coming: Vec<Mark>, db: usize, limits: &Limits) -> Self {
        let applier = Applier::new(db, limits);
        Self { coming: coming.into(), applier, len: 0, args: Vec::new(), commands: Vec::new(), is_open: false }
    }

    /// The database that the stream has selected.
    #[inline]
    pub fn db(&self) -> usize {
        self.applier.db
    }

    /// The next history that has begun by this offset.
    #[inline]
    pub fn mark_reached(&mut self, offset: LogOffset) -> Option<Mark> {
        self.coming.pop_front_if(|mark| mark.offset <= offset)
    }

    /// The bytes and the arguments of the unit, as far as it has come.
    #[inline]
    pub fn unit_size(&self) -> (usize, usize) {
        (self.len, self.args.len())
    }

    #[inline]
    pub fn command_count(&self) -> usize {
        self.commands.len()
    }

    /// Puts the arguments of one of the unit's commands into `args`.
    #[inline]
    pub fn command<'a>(&self, index: usize, unit: &'a [u8], args: &mut Vec<&'a [u8]>) {
        args.clear();
        args.extend(self.args[self.commands[index].clone()].iter().map(|range| &unit[range.clone()]));
    }

    /// Ends the unit, which has run, by adding its bytes to those that are to be logged.
    #[inline]
    pub fn end_unit(&mut self, unit: &[u8], effects: &mut Effects) {
        if self.args.len() == 1 && is_flush(&unit[self.args[0].clone()]) {
            effects.flushes.push(effects.bytes.len()..effects.bytes.len() + unit.len());
        }
        effects.bytes.extend_from_slice(unit);
        self.len = 0;
        for ranges in [&mut self.args, &mut self.commands] {
            ranges.clear();
            ranges.shrink_to(KEPT_RANGES);
        }
    }

    #[inline]
    pub fn apply(&mut self, keyspace: &mut Keyspace, now: UnixMs, row: Option<Row>, args: Args) -> Result<(), Fault> {
        self.applier.apply(keyspace, now, row, args)
    }

    /// Goes on through the bytes from the unit's start. Returns whether it is whole.
    pub fn scan(&mut self, bytes: &[u8]) -> Result<bool, String> {
        while self.is_open || self.commands.is_empty() {
            let first = self.args.len();
            match parse_command(bytes, self.len, &mut self.args) {
                Ok(end) => self.len = end,
                Err(Malformed::At(_)) => return Err("its stream has bytes that are no command".into()),
                Err(Malformed::Incomplete) => {
                    self.args.truncate(first);
                    return Ok(false);
                }
            }
            self.commands.push(first..self.args.len());
            let name = &bytes[self.args[first].clone()];
            self.is_open = if self.is_open { !is(name, "exec") } else { is(name, "multi") };
        }
        Ok(true)
    }

    /// The first argument of each command, which is nearly always its key, and how many it has.
    pub fn keys<'a>(&self, bytes: &'a [u8]) -> impl Iterator<Item = (&'a [u8], usize)> {
        let keyed = self.commands.iter().filter(|command| command.len() > 1);
        keyed.map(|command| (&bytes[self.args[command.start + 1].clone()], command.len()))
    }
}
