//! Tells a torn tail from corruption, by what the rest of the file says about the damaged part.

use std::io::{self, Read};

use super::ledger::Ledger;
use super::lines::has_sealing_prefix;
use super::reader::fill;
use super::{Cause, Header, Line, LogOffset, Seal};

/// More than any header or seal of this format takes.
const MAX_SEAL_LEN: usize = 128;
/// More than a header and a timestamp take, and less than a header and a batch.
const HEADER_GAP: u64 = 112;
const SCAN_LEN: usize = 256 << 10;

/// A record that cannot be accepted.
#[derive(Clone, Copy, Debug)]
pub(super) struct Fault {
    pub cause: Cause,
    pub writer: Writer,
    /// How many of its bytes could be the start of a good record; `usize::MAX` if all up to the end of the file.
    pub good_len: usize,
    /// Its seal and tag, if they are intact.
    pub batch: Option<(Seal, u32)>,
}

/// Who wrote a damaged record, going by its looks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Writer {
    /// A crash may have done anything to it, unless it was synced.
    Perdure,
    /// Redis or a user. Nothing says what was synced, so only a cut or a zero-filled end is put down to a crash.
    Other,
    Unknown,
}

pub(super) struct Judgement {
    pub torn: bool,
    pub cause: Cause,
    /// The highest offset declared synced behind the damage.
    pub synced: LogOffset,
}

/// Judges a fault. `rest` is the file from the damaged record on.
pub(super) fn judge(fault: &Fault, ledger: &Ledger, rest: impl Read) -> io::Result<Judgement> {
    let tag = ledger.tag().or(fault.batch.map(|(_, tag)| tag));
    let offset = fault.batch.map_or(ledger.offset(), |(seal, _)| seal.offset);
    let mut evidence = Evidence {
        tag,
        offset,
        // A later seal of this log starts after the damaged batch. One in a copy of the log inside a value does not.
        earliest: fault.batch.map_or(LogOffset(0), |(seal, _)| seal.offset + seal.len),
        ..Evidence::default()
    };
    evidence.gather(rest)?;

    let ends_here = evidence.data_len <= fault.good_len as u64;
    let is_cut_unsealed_file = ends_here && tag.is_none() && !evidence.continuing_header;
    if is_cut_unsealed_file {
        // Any seals were inside the value that was cut.
        evidence.synced = LogOffset(0);
    }
    let cause = match fault.cause {
        _ if ends_here && evidence.len > evidence.data_len && fault.batch.is_none() => Cause::ZeroFilled,
        // The file goes on, so it is a length that is wrong.
        Cause::Truncated if evidence.synced > offset => {
            fault.batch.map_or(Cause::NotACommand, |_| Cause::ChecksumMismatch)
        }
        cause => cause,
    };
    let torn = if tag.is_some() {
        let ours = match fault.writer {
            Writer::Perdure => true,
            Writer::Other => false,
            Writer::Unknown => ledger.in_sealed_part() || evidence.first_seal.is_some_and(|(_, first)| first >= offset),
        };
        evidence.synced <= offset && (ours || ends_here)
    } else {
        is_cut_unsealed_file || (!evidence.continuing_header && header_is_torn(fault, ledger, &evidence))
    };
    Ok(Judgement { torn, cause, synced: evidence.synced })
}

/// Judges damage before any header or seal: it is torn if it is our header, and nothing behind that was synced.
fn header_is_torn(fault: &Fault, ledger: &Ledger, evidence: &Evidence) -> bool {
    let seals_lack_header = evidence.first_seal.is_some() && (evidence.tag.is_some() || !evidence.any_header);
    let start = match evidence.first_seal {
        Some((gap, first)) if !ledger.knows_offset() && gap < HEADER_GAP => first,
        Some((gap, first)) if !ledger.knows_offset() => LogOffset(first.0.saturating_sub(gap)),
        _ => ledger.offset(),
    };
    evidence.synced <= start
        && (fault.writer == Writer::Perdure || (fault.writer == Writer::Unknown && seals_lack_header))
}

/// What the file holds from the damaged record on. Positions count from there.
#[derive(Default)]
struct Evidence {
    /// The tag of the seals that count. While it is unknown, all do.
    tag: Option<u32>,
    /// The log offset of the damage.
    offset: LogOffset,
    /// Seals before this offset do not count.
    earliest: LogOffset,
    synced: LogOffset,
    /// The position and offset of the first seal that counts.
    first_seal: Option<(u64, LogOffset)>,
    any_header: bool,
    /// Whether a header's offset shows that the damaged part was loaded and appended to, so was once whole.
    continuing_header: bool,
    len: u64,
    /// The length without the zero bytes at the end.
    data_len: u64,
}

impl Evidence {
    fn gather(&mut self, mut rest: impl Read) -> io::Result<()> {
        let mut window = Vec::new();
        loop {
            let at_end = fill(&mut rest, &mut window, SCAN_LEN)?;
            let scanned = if at_end { window.len() } else { window.len() - MAX_SEAL_LEN };
            for start in memchr::memchr_iter(b'#', &window[..scanned]) {
                let line = &window[start..window.len().min(start + MAX_SEAL_LEN)];
                if has_sealing_prefix(line)
                    && let Some(newline) = memchr::memchr(b'\n', line)
                {
                    self.note(self.len + start as u64, Line::parse(&line[..=newline]));
                }
            }
            if let Some(last) = window[..scanned].iter().rposition(|&byte| byte != 0) {
                self.data_len = self.len + last as u64 + 1;
            }
            self.len += scanned as u64;
            if at_end {
                return Ok(());
            }
            window.drain(..scanned);
        }
    }

    fn note(&mut self, position: u64, line: Line) {
        match line {
            Line::Header(Header { offset, .. }) => {
                self.any_header = true;
                self.continuing_header |= self.offset < offset && offset <= self.offset + position;
            }
            Line::Seal { seal, tag } if seal.offset >= self.earliest && self.tag.is_none_or(|own| own == tag) => {
                if position < HEADER_GAP && !self.any_header {
                    self.tag = Some(tag);
                }
                self.first_seal.get_or_insert((position, seal.offset));
                self.synced = self.synced.max(seal.synced);
            }
            _ => {}
        }
    }
}
