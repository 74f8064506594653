//! What is done by the clock: active expiry, compaction, idle clients, and rates for INFO.

use std::time::Duration;

use super::{Engine, Life, Part};

const TICK: Duration = Duration::from_millis(100);
/// The entries that one slice of active expiry reads: well under a millisecond.
const SWEEP_WORK: usize = 2048;
/// A tick has this many slices, and more for as long as they find much to remove.
const SWEEPS_IN_A_TICK: u32 = 16;
/// While clients are served, a slice is followed by a rest of this many times its length ...
const REST_FACTOR: u32 = 3;
/// ... or until they have made this many changes, so that expiry keeps up with any writer.
const CHANGES_IN_A_REST: u64 = 256;
const CLIENT_TICK: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Schedule {
    next_tick: Duration,
    next_client_tick: Duration,
    certificates_checked: Duration,
    sweeps_left: u32,
    rest: Rest,
    is_expiry_paused: bool,
}

/// The pause after a slice of active expiry.
#[derive(Clone, Copy, Default)]
struct Rest {
    until: Duration,
    /// The counts at its start.
    commands: u64,
    changes: u64,
    /// Commands ran just before the slice. Their clients have yet to get the replies and send more.
    expects_clients: bool,
}

impl Engine {
    /// Returns the time until there is more to do.
    pub(super) fn keep_house(&mut self) -> Duration {
        let now = self.now.monotonic;
        if now >= self.housekeeping.next_tick {
            self.housekeeping.next_tick = now + TICK;
            self.housekeeping.sweeps_left = SWEEPS_IN_A_TICK;
            self.stats.sample(self.now);
            self.tick_memory();
        }
        if now >= self.housekeeping.next_client_tick {
            self.housekeeping.next_client_tick = now + CLIENT_TICK;
            self.check_clients();
            self.reload_certificates();
        }
        if self.housekeeping.sweeps_left > 0 {
            let Rest { until, commands, changes, expects_clients } = self.housekeeping.rest;
            let has_clients = expects_clients || self.command_count() != commands;
            if has_clients && now < until && self.keyspace.change_count().abs_diff(changes) < CHANGES_IN_A_REST {
                return (until - now).min(self.housekeeping.next_tick - now);
            }
            self.sweep();
        }
        let is_busy = self.housekeeping.sweeps_left > 0 || self.compact();
        if is_busy { Duration::ZERO } else { self.housekeeping.next_tick - now }
    }

    pub(crate) fn pause_active_expiry(&mut self, is_paused: bool) {
        self.housekeeping.is_expiry_paused = is_paused;
    }

    fn sweep(&mut self) {
        if !self.may_change_unasked() || self.housekeeping.is_expiry_paused || !self.can_log_unasked() {
            self.housekeeping.sweeps_left = 0;
            return;
        }
        let sweep = self.keyspace.sweep_expired(self.now.unix_ms(), SWEEP_WORK);
        self.spread_changes(None);
        let elapsed = self.now.advance(&*self.clock);
        self.note_latency("expire-cycle", elapsed);
        self.housekeeping.rest = Rest {
            until: self.now.monotonic + elapsed * REST_FACTOR,
            commands: self.command_count(),
            changes: self.keyspace.change_count(),
            expects_clients: self.command_count() != self.housekeeping.rest.commands,
        };
        if sweep.is_lap_done {
            self.housekeeping.sweeps_left = 0;
        } else if sweep.expired * 20 < sweep.work {
            self.housekeeping.sweeps_left -= 1;
        }
    }

    fn reload_certificates(&mut self) {
        let tls = &mut self.config.tls;
        if tls.port == 0
            || tls.reload_seconds == 0
            || self.now.since(self.housekeeping.certificates_checked).as_secs() < tls.reload_seconds
        {
            return;
        }
        self.housekeeping.certificates_checked = self.now.monotonic;
        if tls.have_files_changed() {
            match tls.load() {
                Ok(()) => log::info!("Reloaded the TLS certificates"),
                Err(error) => log::warn!("Keeping the TLS certificates from before: {error}"),
            }
        }
    }

    fn check_clients(&mut self) {
        let timeout = self.config.network.idle_timeout_seconds;
        for slot in self.clients.slots() {
            self.with_client(slot, |engine, client| {
                let idle = engine.now.since(client.active_at).as_secs();
                client.input.shrink(idle >= 2);
                if idle >= 2 {
                    client.output.shrink();
                }
                engine.limit_output(client);
                let is_expected_to_be_idle = client.is_blocked()
                    || client.output.is_holding()
                    || client.is_monitor
                    || client.part != Part::Client
                    || engine.is_manager(&client.peer)
                    || !client.subscribed.is_empty();
                if timeout > 0 && idle > timeout && !is_expected_to_be_idle {
                    client.life = Life::Killed;
                }
            });
        }
    }
}
