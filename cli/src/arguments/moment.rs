//! Reads a moment in time as people type it, and refuses one that could mean two.

use jiff::civil::{Date, DateTime};
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{Span, Timestamp, Zoned};

const EXAMPLES: &str = "expected a time such as 2026-12-21T09:30:00.250Z, '2026-12-21 10:30 +01:00', \
                        '2026-12-21 10:30 Europe/Berlin', '2026-12-21 10:30 local', '15m ago' or Unix time";

/// For clap. What is finer than a millisecond is cut off.
pub fn parse(text: &str) -> Result<Timestamp, String> {
    let time = parse_at(text.trim(), Timestamp::now(), TimeZone::try_system().ok())?;
    Timestamp::from_millisecond(time.as_millisecond()).map_err(|_| EXAMPLES.to_owned())
}

fn parse_at(text: &str, now: Timestamp, local: Option<TimeZone>) -> Result<Timestamp, String> {
    if let Some(time) = unix(text.strip_prefix('@').unwrap_or(text)) {
        return Ok(time);
    }
    if text.ends_with("ago") {
        // A day is 24 hours in UTC.
        let then = text.parse::<Span>().and_then(|span| now.to_zoned(TimeZone::UTC).checked_add(span));
        return then.map(|then| then.timestamp()).map_err(|_| EXAMPLES.to_owned());
    }
    if let Some((clock, zone)) = text.strip_suffix(']').and_then(|text| text.split_once('[')) {
        // With an offset as well, the two must agree.
        return match clock.parse::<Timestamp>() {
            Ok(_) => text.parse::<Zoned>().map(|time| time.timestamp()).map_err(|error| error.to_string()),
            Err(_) => in_zone(clock, zone, local),
        };
    }
    if let Ok(time) = text.parse() {
        return Ok(time);
    }
    match text.rsplit_once(' ') {
        _ if text.parse::<Date>().is_ok() => {
            clock(text)?;
            Err(format!("it has no time zone; write '{text} UTC' or '{text} local', or add an offset or a zone's name"))
        }
        Some((clock, offset)) if offset.starts_with(['+', '-']) => {
            format!("{}{offset}", clock.trim_end()).parse().map_err(|_| EXAMPLES.to_owned())
        }
        Some((clock, zone)) => in_zone(clock.trim_end(), zone, local),
        None => Err(EXAMPLES.to_owned()),
    }
}

/// Seconds, perhaps with a fraction, or milliseconds. Other lengths are more likely a date such as 20261221.
fn unix(text: &str) -> Option<Timestamp> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    if !whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let milliseconds = match (whole.len(), fraction) {
        (10, _) => format!("{whole}{fraction:0<3.3}"),
        (13, "") => whole.to_owned(),
        _ => return None,
    };
    Timestamp::from_millisecond(milliseconds.parse().ok()?).ok()
}

fn clock(text: &str) -> Result<DateTime, String> {
    if text.parse::<Timestamp>().is_ok() {
        return Err("it has both an offset and a time zone; give one".to_owned());
    }
    let clock = text.parse().map_err(|_| EXAMPLES.to_owned())?;
    if !text.contains(['T', 't', ' ']) {
        return Err(format!("it is a whole day; add the time of day, as in {text}T09:30:00Z"));
    }
    Ok(clock)
}

fn in_zone(text: &str, name: &str, local: Option<TimeZone>) -> Result<Timestamp, String> {
    let clock = clock(text)?;
    let zone = match name.to_ascii_lowercase().as_str() {
        "utc" | "gmt" | "z" => TimeZone::UTC,
        "local" => local.ok_or("this machine's time zone is unknown; give an offset")?,
        _ if name.contains('/') => TimeZone::get(name).map_err(|_| format!("there is no time zone named {name}"))?,
        _ => {
            return Err(format!(
                "{name} may stand for several time zones; give an offset, or a name like Asia/Kolkata"
            ));
        }
    };
    let time = zone.to_ambiguous_timestamp(clock);
    match time.offset() {
        AmbiguousOffset::Unambiguous { .. } => time.unambiguous().map_err(|error| error.to_string()),
        AmbiguousOffset::Gap { .. } => Err(format!("the clocks skipped {text} in that time zone")),
        AmbiguousOffset::Fold { before, after } => {
            Err(format!("{text} came twice in that time zone; write '{text} {before}' or '{text} {after}'"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<String, String> {
        let now = "2026-12-21T09:45:00Z".parse().expect("a valid time");
        parse_at(text, now, TimeZone::get("Asia/Kolkata").ok()).map(|time| time.to_string())
    }

    #[test]
    fn one_moment_is_read_in_all_its_spellings() {
        for text in [
            "2026-12-21T09:30:00Z",
            "2026-12-21 09:30Z",
            "2026-12-21 09:30:00 UTC",
            "20261221T093000Z",
            "2026-12-21T10:30:00+01:00",
            "2026-12-21 10:30:00 +0100",
            "2026-12-21 04:30 -05",
            "2026-12-21 10:30 Europe/Berlin",
            "2026-12-21T10:30[Europe/Berlin]",
            "2026-12-21T10:30+01:00[Europe/Berlin]",
            "2026-12-21 15:00 local",
            "15m ago",
            "15 minutes ago",
            "1797845400",
            "@1797845400",
            "1797845400000",
        ] {
            assert_eq!(read(text).as_deref(), Ok("2026-12-21T09:30:00Z"), "{text}");
        }
        for text in ["2026-12-21 09:30:00.25 UTC", "1797845400.25", "1797845400.2501", "1797845400250"] {
            assert_eq!(read(text).as_deref(), Ok("2026-12-21T09:30:00.25Z"), "{text}");
        }
        assert_eq!(read("1 day 2 hours ago").as_deref(), Ok("2026-12-20T07:45:00Z"));
    }

    #[test]
    fn what_could_mean_two_moments_or_none_is_refused() {
        for (text, reason) in [
            ("2026-12-21 09:30", "write '2026-12-21 09:30 UTC'"),
            ("2026-12-21T09:30:00", "no time zone"),
            ("2026-12-21", "a whole day"),
            ("2026-12-21 UTC", "a whole day"),
            ("20261221", "a whole day"),
            ("2026-12-21 09:30 IST", "several time zones"),
            ("2026-10-25 02:30 Europe/Berlin", "write '2026-10-25 02:30 +02' or '2026-10-25 02:30 +01'"),
            ("2026-10-25T02:30[Europe/Berlin]", "came twice"),
            ("2026-03-29 02:30 Europe/Berlin", "skipped"),
            ("2026-12-21T09:30+05:00 UTC", "both an offset and a time zone"),
            ("2026-12-21T09:30+05:00[Europe/Berlin]", "offset"),
            ("2026-12-21 09:30 Mars/Olympus", "no time zone named"),
            ("12/11/2026 09:30 UTC", "expected a time such as"),
            ("09:30", "expected"),
            ("long ago", "expected"),
            ("99999 years ago", "expected"),
            ("", "expected"),
        ] {
            let refusal = read(text).unwrap_err();
            assert!(refusal.contains(reason), "{text}: {refusal}");
        }
    }
}
