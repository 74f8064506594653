//! Running a primary's stream, one whole transaction at a time, and logging its bytes as they are.

use std::collections::VecDeque;
use std::ops::Range;

use perdure_formats::aof::{Malformed, Mark, is_flush, parse_command};
use perdure_store::commands::arguments::is;
use perdure_store::context::Args;
use perdure_store::error::quoted;
use perdure_store::journal::Effects;
use perdure_store::types::Limits;

use crate::commands::{self, Action};
use crate::engine::input::Input;
use crate::engine::{Client, Engine, Life, Topic};
use perdure_persistence::recovery::Applier;

/// The stream is logged in batches of about this size, unless less has come.
const BATCH_BYTES: usize = 128 << 10;

/// What stays allocated after a large command or transaction.
const KEPT_RANGES: usize = 4096;
const KEPT_INPUT_BYTES: usize = 1 << 20;

pub(super) struct Inflow {
    /// Where the histories begin that the stream has yet to reach.
    coming: VecDeque<Mark>,
    applier: Applier,
    unit: Unit,
}

impl Inflow {
    pub fn new(coming: Vec<Mark>, db: usize, limits: &Limits) -> Self {
        Self { coming: coming.into(), applier: Applier::new(db, limits), unit: Unit::default() }
    }
}

/// The whole commands that have come of the next command or transaction.
#[derive(Default)]
struct Unit {
    len: usize,
    args: Vec<Range<usize>>,
    /// Which of `args` each command has.
    commands: Vec<Range<usize>>,
    is_open: bool,
}

impl Unit {
    /// Goes on through the bytes from the unit's start. Returns whether it is whole.
    fn scan(&mut self, bytes: &[u8]) -> Result<bool, String> {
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
    fn keys<'a>(&self, bytes: &'a [u8]) -> impl Iterator<Item = (&'a [u8], usize)> {
        let keyed = self.commands.iter().filter(|command| command.len() > 1);
        keyed.map(|command| (&bytes[self.args[command.start + 1].clone()], command.len()))
    }

    fn clear(&mut self) {
        self.len = 0;
        for ranges in [&mut self.args, &mut self.commands] {
            ranges.clear();
            ranges.shrink_to(KEPT_RANGES);
        }
    }
}

impl Engine {
    pub(in crate::engine) fn run_stream(&mut self, client: &mut Client) {
        if !client.may_run() {
            return;
        }
        let Some(mut inflow) = self.replication.inflow.take() else { return self.park(client) };
        let (mut input, mut effects) = (std::mem::take(&mut client.input), self.persistence.blank_effects());
        let result = self.run_units(client, &mut inflow, &mut input, &mut effects);
        self.persistence.relay(effects, inflow.applier.db, self.now);
        input.shrink(false);
        // A busy stream may never end with a whole command, and so never leave the buffer empty.
        if input.capacity() > KEPT_INPUT_BYTES.max(4 * input.unparsed().len()) {
            input.preload(input.unparsed().to_vec());
        }
        client.input = input;
        match result {
            Ok(()) if client.life == Life::InputEnded && !client.is_parked => client.life = Life::Killed,
            Ok(()) => self.replication.inflow = Some(inflow),
            Err(cause) => {
                // Part of a transaction may have run. Only a full sync gets past this.
                client.life = Life::Killed;
                self.replication.has_unlogged_writes = true;
                self.uproot();
                self.fail_link(cause, true);
            }
        }
    }

    fn run_units(
        &mut self,
        client: &mut Client,
        inflow: &mut Inflow,
        input: &mut Input,
        effects: &mut Effects,
    ) -> Result<(), String> {
        let (bytes, mut done, mut args) = (input.unparsed(), 0, Vec::new());
        loop {
            let end = self.persistence.end(&self.keyspace) + effects.bytes.len() as u64;
            let mark = inflow.coming.pop_front_if(|mark| mark.offset <= end);
            if mark.is_some() || effects.bytes.len() >= BATCH_BYTES {
                let full = std::mem::replace(effects, self.persistence.blank_effects());
                self.persistence.relay(full, inflow.applier.db, self.now);
            }
            if let Some(mark) = mark {
                self.persistence.enter(mark);
                self.drop_replicas();
                continue;
            }
            done += bytes[done..].iter().take_while(|&&byte| byte == b'\n').count();
            let (rest, is_whole) = (&bytes[done..], inflow.unit.scan(&bytes[done..])?);
            // What has come of a large command is weighed too, since its buffer has yet to grow.
            let size = (if is_whole { inflow.unit.len } else { rest.len() }, inflow.unit.args.len());
            if is_whole {
                self.persistence.expect_stream(&self.keyspace, effects.bytes.len() + inflow.unit.len);
            }
            let writes = inflow.unit.keys(rest).take_while(|_| is_whole);
            if is_whole && !self.can_run_stream() || !self.is_ready_for_stream(size, inflow.applier.db, writes) {
                self.park(client);
                break;
            }
            if !is_whole {
                break;
            }
            let unit = &bytes[done..done + inflow.unit.len];
            for command in &inflow.unit.commands {
                args.clear();
                args.extend(inflow.unit.args[command.clone()].iter().map(|range| &unit[range.clone()]));
                self.run_relayed(client, &mut inflow.applier, &args).map_err(|cause| {
                    let name = quoted(args[0]);
                    format!("its command {}, at offset {end}, cannot be run here: {cause}", name.escape_debug())
                })?;
            }
            if inflow.unit.args.len() == 1 && is_flush(args[0]) {
                effects.flushes.push(effects.bytes.len()..effects.bytes.len() + unit.len());
            }
            effects.bytes.extend_from_slice(unit);
            done += unit.len();
            inflow.unit.clear();
            if self.keyspace.has_changes() {
                self.spread_changes(None);
            }
        }
        input.skip(done);
        Ok(())
    }

    fn can_run_stream(&self) -> bool {
        self.is_serving()
            && self.script.is_none()
            && self.persistence.log_failure().is_none()
            && !self.holds_writers()
            && !self.budget.holds_stream()
    }

    fn run_relayed(&mut self, client: &mut Client, applier: &mut Applier, args: Args) -> Result<(), String> {
        let row = commands::find(args[0], args.get(1).copied()).ok();
        applier
            .apply(&mut self.keyspace, self.now.unix_ms(), row.map(commands::Registered::row), args)
            .map_err(|fault| fault.to_string())?;
        let Some(row) = row else { return Ok(()) };
        (client.db, client.last_command) = (applier.db, row.spec.name);
        self.stats.count_call(row, None);
        if !self.monitors.is_empty() {
            self.feed_monitors(client, row, args);
        }
        match (row.action, row.spec.name) {
            (Action::Data(_), _) => {}
            (_, "publish") => _ = self.publish(Topic::Channel, args[1], args[2]),
            (_, "spublish") => _ = self.publish(Topic::Shard, args[1], args[2]),
            (_, name) if name.starts_with("function|") => self.compile_libraries()?,
            _ => {}
        }
        Ok(())
    }
}
