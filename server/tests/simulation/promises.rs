//! The history of the data set, and how much of it the server has promised to keep.
//!
//! The history is every content that the data set has had, over all starts. A promise is a place in it: a start must
//! find the content of that place, or of a later one.

use std::time::Duration;

use perdure_persistence::Fsync;
use perdure_persistence::{LogState, Purpose};
use perdure_store::digest::{self, Digest};

use crate::simulation::Simulation;

/// An index into the history.
pub type LogPosition = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    Kill,
    PowerCut,
}

/// What the log keeps.
#[derive(Clone, Copy, Default)]
struct Kept {
    after_kill: LogPosition,
    after_power_cut: LogPosition,
}

impl Kept {
    fn raise(&mut self, place: LogPosition, crash: Crash) {
        self.after_kill = self.after_kill.max(place);
        if crash == Crash::PowerCut {
            self.after_power_cut = self.after_power_cut.max(place);
        }
    }
}

pub struct Promises {
    /// Each content, with the time since the start at which it came about.
    history: Vec<(Digest, Duration)>,
    /// For a start with `appendonly yes`.
    log: Kept,
    /// The writes that the log has been promised to keep, which a start with `appendonly no` must find too.
    logged_writes: Kept,
    /// For a start with `appendonly no`.
    rdb: LogPosition,
    run: Process,
}

/// What is known of the running server.
#[derive(Default)]
struct Process {
    start: LogPosition,
    /// What replies have promised. A log that is switched on takes this over once it is whole.
    earned: Kept,
    is_log_promised: bool,
    /// The last place before the log was whole, which its base must hold.
    base: LogPosition,
    /// The log on disk, if any, is known to hold no other data, so a save without the log is what any start must load.
    owns_log: bool,
    /// The next save to finish holds this place, and whether it is saved without the log.
    next_save: (LogPosition, bool),
    last_save: Duration,
    /// The place at which `appendfsync always` came into force.
    always_since: Option<LogPosition>,
    counter: (Option<Digest>, LogPosition),
}

impl Promises {
    pub fn new([rdb, log]: [Digest; 2]) -> Self {
        let history = vec![(rdb, Duration::ZERO), (log, Duration::ZERO)];
        let log = Kept { after_kill: 1, after_power_cut: 1 };
        Self { history, log, logged_writes: log, rdb: 0, run: Process::default() }
    }

    pub fn now(&self) -> LogPosition {
        self.history.len() - 1
    }

    /// The place at which `counter` in database 0 got its value.
    pub fn counter_place(&self) -> LogPosition {
        self.run.counter.1
    }

    /// Whether a start may find this content.
    pub fn check(&self, found: Digest, append_only: bool, crash: Crash) -> Result<(), String> {
        let promised = match (append_only, crash) {
            (false, Crash::Kill) => self.rdb.max(self.logged_writes.after_kill),
            (false, Crash::PowerCut) => self.rdb.max(self.logged_writes.after_power_cut),
            (true, Crash::Kill) => self.log.after_kill,
            (true, Crash::PowerCut) => self.log.after_power_cut,
        };
        match self.history.iter().rposition(|(content, _)| *content == found) {
            Some(place) if place >= promised => Ok(()),
            Some(place) => Err(format!("the content is that of place {place}, but place {promised} was promised")),
            None => Err("the content is one that the data set never had".into()),
        }
    }

    pub fn crashed(&mut self, crash: Crash) {
        if crash == Crash::PowerCut {
            self.log.after_kill = self.log.after_power_cut;
            self.logged_writes.after_kill = self.logged_writes.after_power_cut;
        }
    }

    /// What a start has loaded is durable, unless the disk failed meanwhile.
    pub fn started(&mut self, server: &Simulation) {
        self.history.push((server.digest(), Duration::ZERO));
        let start = self.now();
        let (append_only, is_healthy) =
            (server.real.config().persistence.append_only, server.disk.state().failures == 0);
        let owns_log = append_only || is_healthy;
        self.run = Process { start, is_log_promised: append_only, base: start, owns_log, ..Process::default() };
        if append_only {
            self.log.raise(start, Crash::Kill);
        } else if is_healthy {
            self.saved(start, owns_log);
        }
        self.observe(server);
    }

    /// Call after anything that the server does.
    pub fn observe(&mut self, server: &Simulation) {
        let content = server.digest();
        if content != self.history[self.now()].0 {
            self.history.push((content, server.now().monotonic));
        }
        let (now, settings) = (self.now(), &server.real.config().persistence);
        let counter = server.real.keyspace().table(0).get(b"counter").map(digest::of_entry);
        if counter != self.run.counter.0 {
            self.run.counter = (counter, now);
        }
        self.run.always_since = (settings.fsync == Fsync::Always).then(|| self.run.always_since.unwrap_or(now));
        if !settings.append_only {
            (self.run.is_log_promised, self.run.base) = (false, now);
        }
        let is_log_whole = server.real.persistence().log_state() == LogState::On;
        if is_log_whole {
            (self.run.is_log_promised, self.run.owns_log) = (true, true);
            self.earn(self.run.base, Crash::PowerCut);
        }
        self.observe_saves(server, is_log_whole);
    }

    fn observe_saves(&mut self, server: &Simulation, is_log_whole: bool) {
        let persistence = server.real.persistence();
        let last_save = persistence.last_save().monotonic;
        if std::mem::replace(&mut self.run.last_save, last_save) != last_save {
            self.saved(self.run.next_save.0, self.run.next_save.1);
        }
        if persistence.current() != Some(&Purpose::Save) {
            self.run.next_save = (self.now(), self.run.owns_log);
        }
        self.run.next_save.1 &= !is_log_whole;
    }

    pub fn saved(&mut self, place: LogPosition, replaces_log: bool) {
        self.rdb = self.rdb.max(place);
        if replaces_log {
            self.log.raise(place, Crash::PowerCut);
        }
    }

    /// The log is to keep this place through such a crash.
    pub fn earn(&mut self, place: LogPosition, crash: Crash) {
        self.run.earned.raise(place, crash);
        if self.run.is_log_promised {
            self.log.raise(self.run.earned.after_kill, Crash::Kill);
            self.log.raise(self.run.earned.after_power_cut, Crash::PowerCut);
            if place > self.run.start {
                self.logged_writes.raise(place, crash);
            }
        }
    }

    /// A client has been shown this place. Under `always` it is never taken back.
    pub fn shown(&mut self, place: LogPosition) {
        if self.run.always_since.is_some_and(|since| since < place) {
            self.earn(place, Crash::PowerCut);
        }
    }

    /// Under `everysec`, all that was a second old at this time is durable.
    pub fn second_passed(&mut self, time: Duration) {
        let own = &self.history[self.run.start..];
        if let Some(index) = own.iter().rposition(|(_, made)| *made + Duration::from_secs(1) <= time)
            && index > 0
        {
            self.earn(self.run.start + index, Crash::PowerCut);
        }
    }

    /// A shutdown that goes through has made all durable that was acknowledged.
    pub fn shut_down_with_log(&mut self) {
        self.log.raise(self.run.earned.after_kill, Crash::PowerCut);
    }
}
