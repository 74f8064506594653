//! Backup schedules: five cron fields, in a time zone.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use croner::Cron;
use croner::parser::CronParser;
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use regex::Regex;
use serde::{Deserialize, Serialize};

use crate::Zone;

pub(crate) const EXPECTED: &str = "must be five cron fields (minute 0-59, hour 0-23, day 1-31, month 1-12, \
     weekday 0-7), as in \"0 * * * *\", or @hourly, @daily, @weekly, @monthly or @yearly";

/// In place of a target's schedule, it turns off the daily backup.
pub(crate) const NEVER: &str = "never";

/// The grammar as one regular expression, so that the API server and this module accept the same texts.
pub(crate) fn grammar() -> String {
    let fields = [
        "[0-5]?[0-9]",
        "[01]?[0-9]|2[0-3]",
        "0?[1-9]|[12][0-9]|3[01]",
        "0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec",
        "[0-7]|sun|mon|tue|wed|thu|fri|sat",
    ];
    let lists = fields.map(|value| {
        let item = format!("([*]|({value})(-({value}))?)(/[1-9][0-9]?)?");
        format!("{item}(,{item})*")
    });
    format!("(?i)^(@(hourly|daily|weekly|monthly|yearly)|{})$", lists.join(" +"))
}

static GRAMMAR: LazyLock<Regex> = LazyLock::new(|| Regex::new(&grammar()).expect("the grammar is a valid pattern"));

/// Why a text is not a schedule.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ScheduleError {
    #[error("{EXPECTED}")]
    Malformed,
    #[error("is not a usable schedule: {0}")]
    Unusable(String),
    #[error("names a date that never comes")]
    Never,
}

/// A schedule that is known to fire. Its text does not hold its zone, which is UTC until [`Schedule::in_zone`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Schedule {
    text: String,
    cron: Box<Cron>,
    zone: Zone,
}

impl Schedule {
    #[must_use]
    pub fn in_zone(self, zone: Zone) -> Self {
        Self { zone, ..self }
    }

    /// The first run strictly after `time`; `None` only at the end of the calendar.
    ///
    /// When the clocks change, a schedule for every hour keeps its pace. Any other runs once for a time of day that
    /// comes twice, and an hour late for one that is skipped.
    pub fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        let zone = self.zone.time_zone();
        let mut offset = zone.to_offset(time);
        if self.text.eq_ignore_ascii_case("@hourly") || self.text.split_whitespace().nth(1) == Some("*") {
            let mut next = self.next_at_offset(time, offset)?;
            for change in zone.following(time) {
                if change.timestamp() > next {
                    break;
                }
                let just_before = change.timestamp().checked_sub(SignedDuration::from_secs(1)).ok()?;
                next = self.next_at_offset(just_before, change.offset())?;
            }
            return Some(next);
        }
        // Just after the clocks went forward, the run for a skipped time may still lie ahead.
        offset = offset.min(zone.to_offset(time.checked_sub(SignedDuration::from_hours(1)).ok()?));
        let mut from = time;
        loop {
            from = self.next_at_offset(from, offset)?;
            let next = zone.to_timestamp(offset.to_datetime(from)).ok()?;
            if next > time {
                return Some(next);
            }
        }
    }

    /// The next run by a clock that stays at `offset`.
    fn next_at_offset(&self, time: Timestamp, offset: Offset) -> Option<Timestamp> {
        let shift = i64::from(offset.seconds());
        let local = chrono::DateTime::from_timestamp(time.as_second() + shift, 0)?;
        Timestamp::from_second(self.cron.find_next_occurrence(&local, false).ok()?.timestamp() - shift).ok()
    }
}

impl FromStr for Schedule {
    type Err = ScheduleError;

    fn from_str(text: &str) -> Result<Self, ScheduleError> {
        if !GRAMMAR.is_match(text) {
            return Err(ScheduleError::Malformed);
        }
        let parser = CronParser::builder().sloppy_ranges(true).build();
        let cron = parser.parse(text).map_err(|error| ScheduleError::Unusable(error.to_string()))?;
        let schedule = Self { text: text.to_owned(), cron: Box::new(cron), zone: Zone::default() };
        schedule.next_after(Timestamp::UNIX_EPOCH).ok_or(ScheduleError::Never)?;
        Ok(schedule)
    }
}

impl TryFrom<String> for Schedule {
    type Error = ScheduleError;

    fn try_from(text: String) -> Result<Self, ScheduleError> {
        text.parse()
    }
}

impl From<Schedule> for String {
    fn from(schedule: Schedule) -> Self {
        schedule.text
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl PartialEq for Schedule {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text && self.zone == other.zone
    }
}

impl Eq for Schedule {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_run_is_strictly_later() {
        let monday: Timestamp = "2026-12-21T09:00:00Z".parse().unwrap();
        for (text, next) in [
            ("* * * * *", "2026-12-21T09:01:00Z"),
            ("0 * * * *", "2026-12-21T10:00:00Z"),
            ("5/20 9-17 * * mon-FRI", "2026-12-21T09:05:00Z"),
            ("30 2 * * 7", "2026-12-27T02:30:00Z"),
            ("0 0 29 feb *", "2028-02-29T00:00:00Z"),
            ("@daily", "2026-12-22T00:00:00Z"),
        ] {
            assert_eq!(text.parse::<Schedule>().unwrap().next_after(monday), next.parse().ok(), "{text}");
        }
    }

    #[test]
    fn a_change_of_the_clocks_neither_drops_nor_repeats_a_run() {
        let paris = Zone::try_from("Europe/Paris".to_owned()).unwrap();
        for (text, after, next) in [
            ("0 3 * * *", "2026-12-21T09:00:00Z", "2026-12-22T02:00:00Z"),
            ("30 2 * * *", "2026-03-28T12:00:00Z", "2026-03-29T01:30:00Z"),
            ("30 2 * * *", "2026-03-29T01:10:00Z", "2026-03-29T01:30:00Z"),
            ("30 2 * * *", "2026-10-24T12:00:00Z", "2026-10-25T00:30:00Z"),
            ("30 2 * * *", "2026-10-25T00:30:00Z", "2026-10-26T01:30:00Z"),
            ("30 2 * * *", "2026-10-25T01:10:00Z", "2026-10-26T01:30:00Z"),
            ("0 * * * *", "2026-10-25T00:00:00Z", "2026-10-25T01:00:00Z"),
            ("0 * * * *", "2026-03-29T00:00:00Z", "2026-03-29T01:00:00Z"),
        ] {
            let schedule = text.parse::<Schedule>().unwrap().in_zone(paris.clone());
            assert_eq!(schedule.next_after(after.parse().unwrap()), next.parse().ok(), "{text} after {after}");
        }
    }

    #[test]
    fn texts_that_would_never_run_are_refused() {
        for text in ["", "hourly", "* * * *", "* * * * * *", "60 * * * *", "*/0 * * * *", "* * * * *\n"] {
            assert_eq!(text.parse::<Schedule>(), Err(ScheduleError::Malformed), "{text:?}");
        }
        assert!(matches!("30-10 * * * *".parse::<Schedule>(), Err(ScheduleError::Unusable(_))));
        assert_eq!("0 0 30 2 *".parse::<Schedule>(), Err(ScheduleError::Never));
    }
}
