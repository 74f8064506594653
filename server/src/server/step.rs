//! The order of a step: all that is due apart from new requests, and what follows from the shard's events.

use std::time::Duration;

use perdure_formats::aof::LogOffset;
use perdure_persistence::Report;
use perdure_persistence::clock::Now;

use super::Server;
use crate::clients::{Awaited, Client};
use crate::config::{Config, replace_file};
use crate::shard::{ActiveExpiry, Event, Shutdown};

const TICK: Duration = Duration::from_millis(100);
const CLIENT_TICK: Duration = Duration::from_secs(1);

pub enum Signal {
    Terminate,
    Interrupt,
}

#[derive(Default)]
pub(super) struct Schedule {
    next_tick: Duration,
    next_client_tick: Duration,
    certificates_checked: Duration,
    /// It came while a script was running.
    signal: Option<Signal>,
}

impl Server {
    /// Returns how long nothing more is due, unless something arrives.
    pub fn step(&mut self) -> Duration {
        if self.shard.has_stopped() {
            return Duration::ZERO;
        }
        self.now = Now::read(&*self.clock);
        self.stats.count_step();
        let until_tick = self.tick();
        let until_expiry = self.expire_keys();
        let is_defragmenting = until_expiry.is_none() && self.memory.defragment(&mut self.shard);

        if let Some(signal) = self.schedule.signal.take() {
            self.signal(signal);
        }
        self.shard.advance_phase(self.now);
        self.take_events(None);

        let is_evicting = self.poll_memory();
        self.resume_clients();
        self.poll_replication();
        let (tracking, mut outbox) = self.clients.tracking_with_outbox(self.moment());
        tracking.poll(self.config.tracking_max_keys, &mut outbox);

        let until_disk = self.shard.drive(self.clients.holding_count(), self.now);
        self.release_replies();

        if is_defragmenting || is_evicting || self.can_resume_clients() || self.shard.can_advance_phase(self.now) {
            return Duration::ZERO;
        }
        let until_timeout = self.clients.waiters().next_deadline().map(|at| at.saturating_sub(self.now.monotonic));
        [until_expiry, until_disk, until_timeout, self.memory.retry()]
            .into_iter()
            .flatten()
            .fold(until_tick, Duration::min)
    }

    /// The part of a step that is worth doing between clients: log what ran, and release what was logged.
    pub fn commit(&mut self) {
        self.shard.commit(self.clients.holding_count(), self.now);
        self.release_replies();
    }

    /// Takes in what a lane has done.
    pub fn report(&mut self, report: Report) {
        self.now.advance(&*self.clock);
        if self.shard.report(report, self.now) {
            let answered = |durable| self.clients.count_holding_within(durable);
            self.shard.delay_next_sync(self.clients.holding_count(), answered, self.now);
        }
        self.take_events(None);
    }

    pub fn signal(&mut self, signal: Signal) {
        if self.scripts.is_running() {
            self.schedule.signal = Some(signal);
            return;
        }
        let (name, flags) = match signal {
            Signal::Terminate => ("SIGTERM", &self.config.process.on_sigterm),
            Signal::Interrupt => ("SIGINT", &self.config.process.on_sigint),
        };
        log::warn!("Received {name}, scheduling shutdown...");
        let has = |flag: &str| flags.iter().any(|given| given == flag);
        let save = (has("save") || has("nosave")).then(|| has("save"));
        self.shard.shut_down(Shutdown { save, force: has("force"), now: has("now") }, self.now);
    }

    /// SHUTDOWN
    pub(crate) fn shut_down(&mut self, client: &mut Client, shutdown: Shutdown) {
        self.wait(client, Awaited::Phase, None);
        match self.scripts.running_mut() {
            // Its writes are half done, so they must reach neither the log nor a snapshot.
            Some(script) => {
                script.is_killed = true;
                self.shard.halt(Ok(()));
            }
            None => self.shard.shut_down(shutdown, self.now),
        }
    }

    /// Does what the shard needs done. `running` is the client that is checked out, if one is.
    #[inline]
    pub(super) fn take_events(&mut self, mut running: Option<&mut Client>) {
        while let Some(event) = self.shard.next_event() {
            match event {
                Event::Replication(action) => self.carry_out(action, running.as_deref_mut()),
                Event::Loaded { is_from_primary } => self.finish_loading(is_from_primary),
                Event::Refused { is_corruption, cause } => self.write_fatal_error(Some((is_corruption, &cause))),
                Event::PhaseEnded(result) => self.end_phase_waits(&result),
            }
        }
    }

    /// Returns the time until the next one.
    fn tick(&mut self) -> Duration {
        let now = self.now.monotonic;
        if now >= self.schedule.next_tick {
            self.schedule.next_tick = now + TICK;
            self.shard.expiry_mut().tick();
            self.stats.sample(self.clients.traffic(), self.now);
            let (memory, mut holders) = self.limit_memory();
            memory.tick(&mut holders);
        }
        if now >= self.schedule.next_client_tick {
            self.schedule.next_client_tick = now + CLIENT_TICK;
            self.clients.sweep(self.moment());
            self.reload_certificates();
        }
        self.schedule.next_tick - now
    }

    /// Does one slice of active expiry. Returns how soon the next is due, if this tick has another.
    fn expire_keys(&mut self) -> Option<Duration> {
        let (commands, changes) = (self.stats.totals().commands, self.keyspace().change_count());
        let expiry = Some(self.shard.expiry_mut()).filter(|expiry| expiry.has_work())?;
        if let Some(rest) = expiry.rest_left(commands, changes, self.now.monotonic) {
            return Some(rest);
        }
        if self.are_writes_paused() || !self.shard.may_change_unasked(self.now) || !self.shard.can_log_unasked() {
            self.shard.expiry_mut().skip();
            return None;
        }
        let sweep = self.shard.keyspace_mut().sweep_expired(self.now.unix_ms(), ActiveExpiry::SLICE);
        self.spread_changes(None);
        let (time, changes) = (self.now.advance(&*self.clock), self.keyspace().change_count());
        self.stats.record_latency("expire-cycle", time, self.now);
        let expiry = self.shard.expiry_mut();
        expiry.record_slice(&sweep, time, commands, changes, self.now.monotonic);
        expiry.has_work().then_some(Duration::ZERO)
    }

    /// Returns whether there is more to do at once.
    fn poll_memory(&mut self) -> bool {
        let (tracking, mut outbox) = self.clients.tracking_with_outbox(self.moment());
        tracking.limit_bytes(self.memory.tracking_share(), &mut outbox);
        let (memory, mut holders) = self.limit_memory();
        let is_busy = memory.poll(&mut holders);
        self.spread_changes(None);
        is_busy
    }

    fn release_replies(&mut self) {
        self.replicate();
        let failure = self.shard.log_error().map(|error| format!("{error}. The command ran, but may be lost"));
        self.clients.release(self.shard.acknowledged(), failure.as_deref());
    }

    fn finish_loading(&mut self, is_from_primary: bool) {
        if is_from_primary {
            // Offsets may have gone back.
            let table = self.clients.table_mut();
            for conn in table.conns() {
                table.update(conn, |client| client.session.last_write = LogOffset(0));
            }
            self.invalidate_all();
        }
        let compiled = self.scripts.compile_libraries(self.shard.keyspace());
        self.write_fatal_error(compiled.as_ref().err().map(|cause| (false, cause.as_str())));
        if compiled.is_err() {
            self.shard.halt(compiled);
        }
    }

    /// Writes the `fatal-error-file` with whether the data is corrupt and the cause, or removes it.
    fn write_fatal_error(&self, error: Option<(bool, &str)>) {
        let name = &self.config.process.fatal_error_file;
        if name.is_empty() {
            return;
        }
        let path = self.config.persistence.dir.join(name);
        let Some((is_corruption, cause)) = error else { return self.persistence().disk().discard(&path) };
        let text = format!("{}\n{cause}\n", if is_corruption { "corrupt" } else { "other" });
        if let Err(error) = replace_file(&path, text.as_bytes()) {
            log::warn!("Cannot write {}: {error}", path.display());
        }
    }

    fn reload_certificates(&mut self) {
        let (tls, age) = (&self.config.tls, self.now.since(self.schedule.certificates_checked));
        if tls.port == 0 || tls.reload_seconds == 0 || age.as_secs() < tls.reload_seconds {
            return;
        }
        self.schedule.certificates_checked = self.now.monotonic;
        if tls.have_files_changed() {
            let mut config = Config::clone(&self.config);
            match config.tls.load() {
                Ok(()) => log::info!("Reloaded the TLS certificates"),
                Err(error) => log::warn!("Keeping the TLS certificates from before: {error}"),
            }
            self.share_config(config, None);
        }
    }
}
