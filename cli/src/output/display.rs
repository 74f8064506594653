//! Writes results for people: lines, tables, sizes and times.

use std::io;
use std::io::{ErrorKind, Write};

use console::{Alignment, measure_text_width, pad_str};
use jiff::Timestamp;
pub use perdure_runtime::units::size;

/// Writes to standard output. A reader that has had enough, such as `head`, is no error.
pub fn write(bytes: &[u8]) -> io::Result<()> {
    match io::stdout().write_all(bytes) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

pub fn say(line: impl AsRef<str>) -> io::Result<()> {
    write(format!("{}\n", line.as_ref()).as_bytes())
}

/// Writes a line to standard error, which keeps it out of a manifest that is piped on.
pub fn note(line: impl AsRef<str>) {
    let _ = writeln!(io::stderr(), "{}", line.as_ref());
}

/// Lines with their columns aligned.
pub fn table<const N: usize>(rows: &[[String; N]]) -> Vec<String> {
    let widest = |column: usize| rows.iter().map(|row| measure_text_width(&row[column])).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(widest);
    let line = |row: &[String; N]| {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| pad_str(cell, width, Alignment::Left, None)).collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

pub fn time(time: Timestamp) -> String {
    format!("{time:.3}")
}

/// The time between two moments, rounded up so that a loss is never made to look smaller.
pub fn span(from: Timestamp, to: Timestamp) -> String {
    let seconds = u64::try_from(to.duration_since(from).as_millis()).unwrap_or(0).div_ceil(1000).max(1);
    match seconds {
        ..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds.div_ceil(60)),
        7200..172_800 => format!("{} h", seconds.div_ceil(3600)),
        _ => format!("{} days", seconds.div_ceil(86_400)),
    }
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_are_rounded_up_and_survive_a_clock_that_is_behind() {
        let after = |ms| span(Timestamp::UNIX_EPOCH, Timestamp::from_millisecond(ms).unwrap());
        let spans = [-5000, 1001, 121_000, 7_200_000, 172_800_001].map(after);
        assert_eq!(spans, ["1 s", "2 s", "3 min", "2 h", "3 days"]);
    }
}
