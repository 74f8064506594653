//! Chooses the moment of each rewrite of the log.
//!
//! The server keeps its own `percentage` and `minSize`, and is held back from acting on them. The hold expires, so
//! without a sidecar the server rewrites as Redis would.

mod decision;

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use perdure_api::contract::control::{RewriteState, RewriteWait};
use perdure_api::contract::settings::Rewrite;
use perdure_archive::LOG_DIR;
use perdure_control::InfoFields;
use perdure_control::client::Client;
use perdure_control::request;
use perdure_runtime::units::size;
use tokio::sync::watch;
use tracing::{info, warn};

use crate::failover::Role;
use crate::inputs::{Inputs, Site};
use crate::server::{Access, ServerClient};
use crate::{Error, volume};
use decision::{Facts, Verdict, decide, outgrows_cap};

const POLL: Duration = Duration::from_millis(500);
const HOLD: Duration = Duration::from_secs(10);
const TURN_RENEWAL: Duration = Duration::from_secs(2);
/// How long a slow sync is held against the disk.
const LATENCY_MEMORY: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Throttle {
    /// Present while the server is serving with its log on.
    pub state: Option<RewriteState>,
    /// The disk guard has lifted `maxBandwidth` for one rewrite.
    pub uncapped: bool,
}

pub fn start(
    site: Arc<Site>,
    access: Arc<Access>,
    inputs: watch::Receiver<Inputs>,
    role: Role,
) -> watch::Receiver<Throttle> {
    let (sender, receiver) = watch::channel(Throttle::default());
    let mut keeper =
        Keeper { site, client: ServerClient::new(access), role, trend: None, turn_asked: None, uncapped: false };
    tokio::spawn(async move {
        loop {
            let rules = inputs.borrow().settings.persistence.rewrite.clone();
            // The reconciler reports a server that does not answer.
            let state = keeper.step(&rules).await.ok().flatten();
            if state.is_none() {
                (keeper.trend, keeper.uncapped) = (None, false);
            }
            let before = sender.send_replace(Throttle { state: state.clone(), uncapped: keeper.uncapped });
            if let Some(RewriteState { waiting: Some(reason), message, .. }) = state
                && before.state.and_then(|state| state.waiting) != Some(reason)
            {
                info!("{message}");
            }
            tokio::time::sleep(POLL).await;
        }
    });
    receiver
}

struct Keeper {
    site: Arc<Site>,
    client: ServerClient,
    role: Role,
    trend: Option<Trend>,
    turn_asked: Option<Instant>,
    uncapped: bool,
}

/// What takes more than one look at the server to know.
#[derive(Clone, Copy)]
struct Trend {
    at: Instant,
    log_bytes: u64,
    growth_bytes_per_second: u64,
    /// The slowest recent sync, and when it was seen.
    latency: (Duration, Instant),
    /// How many rewrites in a row have failed, and when that last changed.
    failures: (u32, Instant),
}

impl Trend {
    fn after(before: Option<Self>, info: &InfoFields) -> Self {
        let (at, log_bytes) = (Instant::now(), info.count("aof_current_size"));
        let latency = (Duration::from_micros(info.count("aof_fsync_latency_us")), at);
        let failures = (info.number("aof_rewrites_consecutive_failures").unwrap_or(0), at);
        let Some(before) = before else { return Self { at, log_bytes, growth_bytes_per_second: 0, latency, failures } };
        let rate = log_bytes.saturating_sub(before.log_bytes) as f64 / (at - before.at).max(POLL).as_secs_f64();
        Self {
            at,
            log_bytes,
            // It rises at once and falls slowly.
            growth_bytes_per_second: (rate as u64).max(before.growth_bytes_per_second / 4 * 3),
            latency: if at - before.latency.1 < LATENCY_MEMORY { before.latency.max(latency) } else { latency },
            failures: if failures.0 == before.failures.0 { before.failures } else { failures },
        }
    }
}

impl Keeper {
    async fn step(&mut self, rules: &Rewrite) -> Result<Option<RewriteState>, Error> {
        let info = self.client.info(&["persistence", "memory"]).await?;
        if info.flag("loading") || !info.flag("aof_enabled") {
            return Ok(None);
        }
        self.client.request(request::Hold(HOLD)).await?;
        let facts = self.facts(&info);
        let (mut running, mut waiting) = (true, None);
        let message = if info.flag("aof_rewrite_in_progress") || info.flag("aof_rewrite_scheduled") {
            self.see_through(rules, &facts, &info).await
        } else {
            self.uncapped = false;
            match self.in_turn(decide(rules, &facts)).await {
                Verdict::NotDue => {
                    running = false;
                    format!("no rewrite is due; the log has {}", size(facts.log_bytes))
                }
                Verdict::Wait(reason, text) => {
                    (running, waiting) = (false, Some(reason));
                    format!("a rewrite waits: {text}")
                }
                verdict => self.begin(&facts, verdict == Verdict::Guard).await?,
            }
        };
        Ok(Some(RewriteState { running, waiting, message, last_finished: facts.last_finished }))
    }

    fn facts(&mut self, info: &InfoFields) -> Facts {
        let trend = *self.trend.insert(Trend::after(self.trend, info));
        Facts {
            now: Timestamp::now(),
            log_bytes: trend.log_bytes,
            base_bytes: info.count("aof_base_size"),
            data_bytes: info.count("used_memory_dataset"),
            growth_bytes_per_second: trend.growth_bytes_per_second,
            free_bytes: volume::measure(&self.site.data_dir).map(|disk| disk.free_bytes),
            fsync_latency: trend.latency.0,
            last_finished: base_written(&self.site.data_dir),
            failures: (trend.failures.0 > 0).then(|| (trend.failures.0, trend.failures.1.elapsed())),
        }
    }

    async fn in_turn(&mut self, verdict: Verdict) -> Verdict {
        if verdict == Verdict::Start && !self.ask_for_turn().await {
            return Verdict::Wait(RewriteWait::Turn, "it is another pod's turn".to_owned());
        }
        verdict
    }

    async fn ask_for_turn(&mut self) -> bool {
        self.turn_asked = Some(Instant::now());
        self.role.rewrite_turn().await
    }

    async fn begin(&mut self, facts: &Facts, is_urgent: bool) -> Result<String, Error> {
        self.uncapped = is_urgent;
        self.client.call(&["BGREWRITEAOF"]).await?;
        let message = format!("rewriting the log of {}", size(facts.log_bytes));
        match facts.free_bytes.filter(|_| is_urgent) {
            Some(free) => warn!("{message} ahead of its time, as only {} is free", size(free)),
            None => info!("{message}"),
        }
        Ok(message)
    }

    /// Keeps the other pods waiting, whoever began the rewrite, and watches the volume.
    async fn see_through(&mut self, rules: &Rewrite, facts: &Facts, info: &InfoFields) -> String {
        if self.turn_asked.is_none_or(|asked| asked.elapsed() >= TURN_RENEWAL) {
            self.ask_for_turn().await;
        }
        let percent = info.number::<f64>("current_fork_perc").filter(|_| info.flag("aof_rewrite_in_progress"));
        let percent = percent.unwrap_or(0.0) as u64;
        if !self.uncapped && outgrows_cap(rules, facts, percent) {
            warn!("lifting maxBandwidth, as the volume would fill before the rewrite ends");
            self.uncapped = true;
        }
        let haste = if self.uncapped { ", at full speed because the volume is filling" } else { "" };
        format!("a rewrite is {percent}% done{haste}")
    }
}

/// From the files, so that `minInterval` holds across a restart of either program.
fn base_written(data_dir: &Path) -> Option<Timestamp> {
    let entries = fs::read_dir(data_dir.join(LOG_DIR)).ok()?.flatten();
    let bases = entries.filter(|entry| entry.file_name().to_string_lossy().contains(".base."));
    bases.filter_map(|entry| Timestamp::try_from(entry.metadata().ok()?.modified().ok()?).ok()).max()
}
