//! Words for what an inspection found.

use std::io::{self, Write};
use std::path::Path;

use jiff::Timestamp;
use perdure_formats::aof::{Summary, Verdict};
use perdure_formats::manifest::ManifestError;
use perdure_formats::rdb::{Dialect, Problem};

use crate::inspect::{Commands, InspectedPart, Snapshot};
use crate::layout::{Log, Role};

/// A Unix time in RFC 3339, with milliseconds.
pub(crate) fn time(unix_ms: u64) -> String {
    let time = i64::try_from(unix_ms).ok().and_then(|ms| Timestamp::from_millisecond(ms).ok());
    time.map_or_else(|| format!("{unix_ms}ms"), |time| format!("{time:.3}"))
}

/// `1 key`, `2 keys`.
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub(crate) fn write_snapshot(out: &mut dyn Write, path: &Path, snapshot: &Snapshot) -> io::Result<()> {
    writeln!(out, "{}: snapshot", path.display())?;
    write_snapshot_content(out, snapshot)
}

pub(crate) fn write_log(out: &mut dyn Write, log: &Log, parts: &[InspectedPart]) -> io::Result<()> {
    match log {
        Log::Single(_) => {}
        Log::Unlisted { path, error } => {
            writeln!(out, "{}: manifest\n  DAMAGED: {}", path.display(), manifest_problem(error.as_ref()))?;
        }
        Log::Listed { path, manifest } => {
            writeln!(out, "{}: manifest of {}", path.display(), counted(parts.len() as u64, "file"))?;
            if manifest.superseded {
                writeln!(out, "  superseded: the log was switched off, and the server loads the newer RDB file")?;
            }
        }
    }
    parts.iter().try_for_each(|part| write_part(out, part))
}

pub(crate) fn manifest_problem(error: Option<&ManifestError>) -> String {
    error.map_or_else(|| "the manifest is missing, but files of its log are there".to_owned(), ToString::to_string)
}

/// What is wrong with a part, in one line that names it.
pub(crate) fn part_problem(part: &InspectedPart) -> Option<String> {
    let path = part.part.path.display();
    match (part.verdict(), part.snapshot.as_ref().and_then(|snapshot| snapshot.error.as_ref())) {
        (Some(verdict), _) => verdict.damage().map(|damage| format!("{path}: {damage}")),
        (None, Some(error)) => Some(format!("{path}: {error}")),
        (None, None) => Some(format!("{path} is in the manifest, but missing")),
    }
}

fn write_part(out: &mut dyn Write, part: &InspectedPart) -> io::Result<()> {
    let role = match part.part.role {
        Role::Base => "base",
        Role::Increment => "increment",
        Role::Single => "log",
    };
    let Some(len) = part.len else {
        return writeln!(out, "{}: {role}\n  DAMAGED: the file is missing", part.part.path.display());
    };
    writeln!(out, "{}: {role}, {}", part.part.path.display(), counted(len, "byte"))?;
    if let Some(snapshot) = &part.snapshot {
        write_snapshot_content(out, snapshot)?;
    }
    match &part.commands {
        Some(commands) if part.snapshot.is_none() || commands.start < len => write_commands(out, commands),
        _ => Ok(()),
    }
}

fn write_snapshot_content(out: &mut dyn Write, snapshot: &Snapshot) -> io::Result<()> {
    if let Some(header) = snapshot.header {
        let dialect = if header.dialect == Dialect::Valkey { "Valkey's " } else { "" };
        let taken = snapshot.time_ms.map(|ms| format!(", taken {}", time(ms))).unwrap_or_default();
        writeln!(out, "  {dialect}RDB version {}{taken}", header.version)?;
        write!(out, "  {}", counted(snapshot.keys_by_type.values().sum(), "key"))?;
        if !snapshot.keys_by_type.is_empty() {
            let types: Vec<_> = snapshot.keys_by_type.iter().map(|(name, count)| format!("{count} {name}")).collect();
            let databases = counted(snapshot.databases.len() as u64, "database");
            write!(out, " ({}) in {databases}, {} with an expiry", types.join(", "), snapshot.expiring)?;
        }
        if snapshot.functions > 0 {
            write!(out, "; function libraries: {}", snapshot.functions)?;
        }
        writeln!(out)?;
    }
    match &snapshot.error {
        Some(error) if matches!(error.problem(), Problem::Unsupported(_)) => writeln!(out, "  CANNOT LOAD: {error}"),
        Some(error) => writeln!(out, "  DAMAGED: {error}"),
        None if snapshot.checksum_verified => writeln!(out, "  the checksum is right"),
        None => writeln!(out, "  there is no checksum"),
    }
}

/// The history that a file ends in, and those that begin in it.
fn write_histories(out: &mut dyn Write, summary: &Summary) -> io::Result<()> {
    let Some(header) = summary.header else { return Ok(()) };
    let marks = summary.lineage.as_ref().map_or(&[][..], |lineage| lineage.marks());
    let history = marks.last().map(|mark| mark.history).or(summary.history).unwrap_or(header.history);
    writeln!(out, "  history {history}, log offsets {} to {}", header.offset, summary.end_offset)?;
    for mark in marks.iter().filter(|mark| mark.offset >= header.offset) {
        let term = if mark.term > 0 { format!(" in term {}", mark.term) } else { String::new() };
        let parent = mark.parent.map_or("no other".to_owned(), |parent| parent.to_string());
        writeln!(out, "  history {} begins at log offset {}{term}, and continues {parent}", mark.history, mark.offset)?;
    }
    Ok(())
}

fn write_commands(out: &mut dyn Write, commands: &Commands) -> io::Result<()> {
    let summary = commands.verdict.summary();
    write!(out, "  {}", counted(summary.commands, "command"))?;
    if summary.unsealed_commands > 0 {
        write!(out, " ({} without a seal)", summary.unsealed_commands)?;
    }
    if let Some((first, last)) = commands.times_ms {
        write!(out, ", from {} to {}", time(first), time(last))?;
    }
    writeln!(out)?;
    write_histories(out, summary)?;
    if let Some(flush) = &commands.last_flush {
        let logged = flush.time_ms.map(|ms| format!(", logged {}", time(ms))).unwrap_or_default();
        writeln!(out, "  the last flush is {}, at byte offset {}{logged}", flush.text, flush.position)?;
    }
    if summary.deleted_flushes > 0 {
        writeln!(out, "  flushes deleted by hand: {}", summary.deleted_flushes)?;
    }
    match &commands.verdict {
        Verdict::Clean(_) => Ok(()),
        Verdict::TornTail(_, damage) => writeln!(out, "  TORN TAIL: {damage}"),
        Verdict::Corrupt(_, damage) => writeln!(out, "  DAMAGED: {damage}"),
    }
}
