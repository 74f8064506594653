//! The pace of active expiry, which removes expired keys that nobody asks for.

use std::time::Duration;

use perdure_store::keyspace::Sweep;

/// A tick has this many slices, and more for as long as they find much to remove.
const SLICES_IN_A_TICK: u32 = 16;
/// While clients are served, a slice is followed by a rest of this many times its length ...
const REST_FACTOR: u32 = 3;
/// ... or until they have made this many changes, so that expiry keeps up with any writer.
const CHANGES_IN_A_REST: u64 = 256;

#[derive(Default)]
pub struct ActiveExpiry {
    is_paused: bool,
    slices_left: u32,
    rest_until: Duration,
    /// The counts of commands and of changes after the last slice.
    commands: u64,
    changes: u64,
    /// Commands ran just before that slice. Their clients have yet to get the replies and send more.
    expects_clients: bool,
}

impl ActiveExpiry {
    /// The entries that one slice reads: well under a millisecond.
    pub const SLICE: usize = 2048;

    pub fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    pub fn tick(&mut self) {
        self.slices_left = SLICES_IN_A_TICK;
    }

    /// Does nothing more in this tick.
    pub fn skip(&mut self) {
        self.slices_left = 0;
    }

    pub fn has_work(&self) -> bool {
        self.slices_left > 0 && !self.is_paused
    }

    /// How long the next slice should wait, if at all.
    pub fn rest_left(&self, commands: u64, changes: u64, now: Duration) -> Option<Duration> {
        let has_clients = self.expects_clients || commands != self.commands;
        let is_resting = has_clients && now < self.rest_until && changes.abs_diff(self.changes) < CHANGES_IN_A_REST;
        is_resting.then(|| self.rest_until - now)
    }

    pub fn record_slice(&mut self, sweep: &Sweep, time: Duration, commands: u64, changes: u64, now: Duration) {
        self.rest_until = now + time * REST_FACTOR;
        self.expects_clients = commands != self.commands;
        self.commands = commands;
        self.changes = changes;
        if sweep.is_lap_done {
            self.skip();
        } else if sweep.expired * 20 < sweep.work {
            self.slices_left -= 1;
        }
    }
}
