//! Decides whether the log is rewritten now, and if not, why.

use std::time::Duration;

use jiff::Timestamp;
use perdure_api::contract::control::RewriteWait;
use perdure_api::contract::settings::Rewrite;
use perdure_runtime::units::size;

/// How long the log may grow before a decision has become a rewrite.
const REACTION: Duration = Duration::from_secs(2);
/// What the guard expects of a disk, with no cap.
const ASSUMED_BYTES_PER_SECOND: u64 = 50 << 20;
/// Less growth than this is never worth a rewrite to the guard.
const LEAST_GROWTH_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, Default)]
pub struct Facts {
    pub now: Timestamp,
    pub log_bytes: u64,
    /// The log's size after the last rewrite.
    pub base_bytes: u64,
    /// The data's size in memory.
    pub data_bytes: u64,
    pub growth_bytes_per_second: u64,
    pub free_bytes: Option<u64>,
    pub fsync_latency: Duration,
    pub last_finished: Option<Timestamp>,
    /// How many rewrites in a row have failed, and how long ago the last did.
    pub failures: Option<(u32, Duration)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    NotDue,
    Wait(RewriteWait, String),
    /// As soon as it is this pod's turn.
    Start,
    /// At once and with no cap, while it still fits.
    Guard,
}

pub fn decide(rules: &Rewrite, facts: &Facts) -> Verdict {
    let is_pressed = facts.is_pressed();
    if !is_pressed && !is_due(rules, facts) {
        return Verdict::NotDue;
    }
    match obstacle(facts) {
        Some((reason, text)) => Verdict::Wait(reason, text),
        None if is_pressed => Verdict::Guard,
        None => restraint(rules, facts).map_or(Verdict::Start, |(reason, text)| Verdict::Wait(reason, text)),
    }
}

/// Whether the volume would fill before a rewrite that is so far along ends at its cap.
pub fn outgrows_cap(rules: &Rewrite, facts: &Facts, percent_done: u64) -> bool {
    let left = facts.new_base_bytes() / 100 * 100_u64.saturating_sub(percent_done);
    let cap = rules.max_bytes_per_second;
    cap > 0 && facts.free_bytes.is_some_and(|free| free < facts.room_for(left, cap.min(ASSUMED_BYTES_PER_SECOND)))
}

impl Facts {
    fn growth(&self) -> u64 {
        self.log_bytes.saturating_sub(self.base_bytes)
    }

    /// An estimate from above: data is seldom larger in a base than it is in memory, or in the log that made it.
    fn new_base_bytes(&self) -> u64 {
        self.data_bytes.min(self.log_bytes)
    }

    /// The bytes, a quarter more, and what the log gains while they are written.
    fn room_for(&self, bytes: u64, bytes_per_second: u64) -> u64 {
        let seconds = REACTION.as_secs() + bytes / bytes_per_second;
        (bytes + bytes / 4).saturating_add(self.growth_bytes_per_second.saturating_mul(seconds))
    }

    /// Whether the log has used two thirds of the room that it may grow into while a rewrite still fits. Being measured
    /// by growth, the guard leaves a log alone when something else has filled the volume.
    fn is_pressed(&self) -> bool {
        let needed = self.room_for(self.new_base_bytes(), ASSUMED_BYTES_PER_SECOND);
        self.growth() >= LEAST_GROWTH_BYTES.max(self.base_bytes / 20)
            && self.free_bytes.is_some_and(|free| free.saturating_sub(needed) <= self.growth() / 2)
    }
}

fn is_due(rules: &Rewrite, facts: &Facts) -> bool {
    let percent = u128::from(facts.growth()) * 100 / u128::from(facts.base_bytes.max(1));
    rules.percentage > 0 && facts.log_bytes > rules.min_size_bytes && percent >= rules.percentage.into()
}

/// What stops even the guard.
fn obstacle(facts: &Facts) -> Option<(RewriteWait, String)> {
    let least = facts.base_bytes.min(facts.new_base_bytes()).max(LEAST_GROWTH_BYTES);
    if let Some(free) = facts.free_bytes.filter(|free| *free < least) {
        let (free, least) = (size(free), size(least));
        return Some((
            RewriteWait::NoRoom,
            format!("it needs {least} or more, and {free} is free; enlarge the volume, or delete data"),
        ));
    }
    let (count, age) = facts.failures?;
    // Each attempt adds an increment to the log.
    let pause = Duration::from_secs(1 << count.min(9));
    let text = format!("the last one failed, so the next comes {pause:?} after it; see the server's log");
    (age < pause).then_some((RewriteWait::Failed, text))
}

/// What the user asked it to wait for.
fn restraint(rules: &Rewrite, facts: &Facts) -> Option<(RewriteWait, String)> {
    // A time in the future is from a clock that has been set back.
    let last = facts.last_finished.filter(|last| *last <= facts.now);
    let earliest = last.and_then(|last| last.checked_add(rules.min_interval).ok());
    if let Some(earliest) = earliest.filter(|earliest| *earliest > facts.now) {
        return Some((RewriteWait::MinInterval, format!("minInterval allows the next at {earliest:.0}")));
    }
    if let Some(window) = rules.window.as_ref().filter(|window| !window.contains(facts.now)) {
        let (start, zone) = (window.start.strftime("%H:%M"), window.time_zone.name());
        return Some((RewriteWait::Window, format!("the window opens at {start} {zone}")));
    }
    let limit = rules.fsync_latency_limit().filter(|limit| facts.fsync_latency > *limit)?;
    let text = format!("a sync of the log takes {:.0?}, and maxFsyncLatency is {limit:?}", facts.fsync_latency);
    Some((RewriteWait::FsyncLatency, text))
}

#[cfg(test)]
mod tests {
    use jiff::civil::time;
    use perdure_api::contract::settings::{Window, Zone};

    use super::*;

    const MIB: u64 = 1 << 20;

    fn rules() -> Rewrite {
        Rewrite {
            percentage: 100,
            min_size_bytes: 64 * MIB,
            max_bytes_per_second: 0,
            min_interval: Duration::ZERO,
            max_fsync_latency: Some(Duration::ZERO),
            window: None,
        }
    }

    fn strict() -> Rewrite {
        let window = Some(Window { start: time(23, 0, 0, 0), end: time(1, 0, 0, 0), time_zone: Zone::default() });
        let max_fsync_latency = Some(Duration::from_millis(100));
        Rewrite { min_interval: Duration::from_secs(300), max_fsync_latency, window, ..rules() }
    }

    fn at(text: &str) -> Timestamp {
        format!("2026-07-01T{text}Z").parse().unwrap()
    }

    fn due() -> Facts {
        let (log_bytes, base_bytes, data_bytes) = (200 * MIB, 100 * MIB, 100 * MIB);
        Facts { now: at("12:00"), log_bytes, base_bytes, data_bytes, free_bytes: Some(1 << 40), ..Facts::default() }
    }

    fn reason(rules: &Rewrite, facts: Facts) -> Option<RewriteWait> {
        match decide(rules, &facts) {
            Verdict::Wait(reason, _) => Some(reason),
            Verdict::Start => None,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn a_rewrite_is_due_by_size_and_growth() {
        assert_eq!(decide(&rules(), &due()), Verdict::Start);
        assert_eq!(decide(&rules(), &Facts { log_bytes: 200 * MIB - 1, ..due() }), Verdict::NotDue);
        assert_eq!(decide(&Rewrite { min_size_bytes: 200 * MIB, ..rules() }, &due()), Verdict::NotDue);
        assert_eq!(decide(&Rewrite { percentage: 0, ..rules() }, &due()), Verdict::NotDue);
    }

    #[test]
    fn each_restraint_is_named_until_it_is_met() {
        let slow = Facts { fsync_latency: Duration::from_millis(101), last_finished: Some(at("12:00")), ..due() };
        assert_eq!(reason(&strict(), Facts { now: at("12:04:59"), ..slow }), Some(RewriteWait::MinInterval));
        assert_eq!(reason(&strict(), Facts { now: at("12:05"), ..slow }), Some(RewriteWait::Window));
        assert_eq!(reason(&strict(), Facts { now: at("23:00"), ..slow }), Some(RewriteWait::FsyncLatency));
        let fsync_latency = Duration::from_millis(100);
        assert_eq!(reason(&strict(), Facts { now: at("23:00"), fsync_latency, ..slow }), None);
        assert_eq!(reason(&strict(), Facts { now: at("00:30"), fsync_latency, ..slow }), None, "the clock went back");
    }

    #[test]
    fn the_guard_overrides_every_rule_while_a_rewrite_still_fits() {
        let never = Rewrite { percentage: 0, ..strict() };
        for (volume, data, step) in [(1000, 100, 1), (1000, 100, 50), (1000, 400, 1), (100_000, 1, 100), (64, 20, 2)] {
            let facts = |log: u64| Facts {
                log_bytes: log * MIB,
                base_bytes: data * MIB,
                data_bytes: data * MIB,
                growth_bytes_per_second: step * MIB,
                free_bytes: Some((volume - log) * MIB),
                fsync_latency: Duration::from_secs(1),
                last_finished: Some(at("12:00")),
                ..due()
            };
            let mut sizes = (data..volume).step_by(step as usize);
            let log = sizes.find(|log| decide(&never, &facts(*log)) == Verdict::Guard).expect("the guard acts");
            assert!(volume - log >= data + step, "too late, at {log} of {volume}");
            assert!(log - data >= (volume - 3 * data.min(volume / 3)) / 3, "too early, at {log} of {volume}");
        }
    }

    #[test]
    fn the_guard_leaves_alone_a_log_that_has_hardly_grown() {
        let facts = Facts { log_bytes: 104 * MIB, free_bytes: Some(110 * MIB), ..due() };
        assert_eq!(decide(&rules(), &facts), Verdict::NotDue);
    }

    #[test]
    fn a_rewrite_that_cannot_fit_is_not_tried_and_a_failed_one_not_at_once() {
        assert_eq!(reason(&rules(), Facts { free_bytes: Some(99 * MIB), ..due() }), Some(RewriteWait::NoRoom));
        let failed = |count, seconds| Facts { failures: Some((count, Duration::from_secs(seconds))), ..due() };
        assert_eq!(reason(&rules(), failed(3, 7)), Some(RewriteWait::Failed));
        assert_eq!(reason(&rules(), failed(3, 8)), None);
        assert_eq!(reason(&rules(), failed(1000, 512)), None);
    }

    #[test]
    fn the_cap_is_lifted_only_if_the_volume_would_fill_first() {
        let capped = Rewrite { max_bytes_per_second: MIB, ..rules() };
        let facts = Facts { growth_bytes_per_second: 5 * MIB, free_bytes: Some(400 * MIB), ..due() };
        assert!(outgrows_cap(&capped, &facts, 0));
        assert!(!outgrows_cap(&capped, &facts, 50) && !outgrows_cap(&rules(), &facts, 0));
    }
}
