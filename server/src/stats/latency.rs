//! The figures behind LATENCY: how long each command takes, and when the server stalled.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// Each doubling of the time has this many buckets, so a percentile is within 13%.
const STEPS: u32 = 8;
const MAX_SPIKES: usize = 160;

#[derive(Clone, Default)]
pub struct Histogram(Vec<u64>);

impl Histogram {
    #[inline]
    pub fn add(&mut self, time: Duration) {
        let nanos = (time.as_secs() * 1_000_000_000 + u64::from(time.subsec_nanos())).max(STEPS.into());
        let shift = nanos.ilog2() - STEPS.ilog2();
        let bucket = (shift * STEPS + (nanos >> shift) as u32 - STEPS) as usize;
        if self.0.len() <= bucket {
            self.0.resize(bucket + 1, 0);
        }
        self.0[bucket] += 1;
    }

    /// For each bucket with calls: the nanoseconds that they are below, and how many calls took no longer.
    pub fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        let buckets = (0..).zip(&self.0).filter(|(_, count)| **count > 0);
        buckets.scan(0, |total, (bucket, count): (u32, _)| {
            *total += count;
            Some((u64::from(STEPS + bucket % STEPS + 1) << (bucket / STEPS), *total))
        })
    }

    /// In nanoseconds. None if there were no calls.
    pub fn percentile(&self, percent: f64) -> Option<u64> {
        let wanted = self.0.iter().sum::<u64>() as f64 * percent / 100.0;
        self.cumulative().find(|&(_, total)| total as f64 >= wanted).map(|(nanos, _)| nanos)
    }
}

/// The stalls of one kind, in milliseconds.
#[derive(Default)]
pub struct Series {
    /// The worst of each second that had one.
    pub samples: VecDeque<(u64, u64)>,
    pub max: u64,
    pub sum: u64,
    pub count: u64,
}

#[derive(Default)]
pub struct Spikes(BTreeMap<&'static str, Series>);

impl Spikes {
    pub fn by_event(&self) -> &BTreeMap<&'static str, Series> {
        &self.0
    }

    /// Returns how many kinds that were.
    pub fn forget(&mut self, is_meant: impl Fn(&str) -> bool) -> usize {
        self.0.extract_if(.., |event, _| is_meant(event)).count()
    }

    pub fn add(&mut self, event: &'static str, second: u64, millis: u64) {
        let series = self.0.entry(event).or_default();
        (series.max, series.sum, series.count) = (series.max.max(millis), series.sum + millis, series.count + 1);
        match series.samples.back_mut() {
            Some((last, worst)) if *last == second => *worst = millis.max(*worst),
            _ => series.samples.push_back((second, millis)),
        }
        if series.samples.len() > MAX_SPIKES {
            series.samples.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_just_above_the_true_one() {
        let mut histogram = Histogram::default();
        assert_eq!(histogram.percentile(50.0), None);
        (1..=1000).for_each(|micros| histogram.add(Duration::from_micros(micros)));
        for (percent, nanos) in [(50.0, 500_000), (99.0, 990_000), (100.0, 1_000_000)] {
            assert!((nanos..nanos * 113 / 100).contains(&histogram.percentile(percent).unwrap()), "{percent}");
        }
    }
}
