//! `perdure log`: prints a log's commands, one a line.

use std::io::Write;
use std::path::PathBuf;

use perdure_formats::aof::{self, Command};
use perdure_formats::text;
use perdure_store::command::Keys;
use perdure_store::glob;

use crate::error::Error;
use crate::inspect::{inspect_log, status};
use crate::layout::{Layout, Log, Part, Scope, name_of};
use crate::{LogArgs, Status, commands, report};

/// Runs `perdure log`. The commands go to `out`, and what is not among them is mentioned on `remarks`.
pub fn log(args: &LogArgs, out: &mut dyn Write, remarks: &mut dyn Write) -> Result<Status, Error> {
    let log = Layout::find(&args.path, Scope::FileAlone)?.log.ok_or_else(|| Error::NoLog(args.path.clone()))?;
    if let Log::Unlisted { path, error } = &log {
        writeln!(remarks, "{}: {}", path.display(), report::manifest_problem(error.as_ref()))?;
        return Ok(Status::Damaged);
    }
    let mut printer = Printer { args, file: PathBuf::new(), database: String::new(), untimed: 0, cut: None };
    let parts = inspect_log(&log, |part, command| Ok(printer.print(part, command, out)?))?;
    out.flush()?;
    if printer.untimed > 0 {
        writeln!(remarks, "left out {} of unknown time", report::counted(printer.untimed, "command"))?;
    }
    if let Some(problem) = parts.iter().find_map(report::part_problem) {
        writeln!(remarks, "stopped at damage: {problem}")?;
    }
    Ok(status(&parts))
}

struct Printer<'a> {
    args: &'a LogArgs,
    file: PathBuf,
    database: String,
    /// Commands that a time filter could not judge.
    untimed: u64,
    cut: Option<Cut>,
}

/// A command whose long value comes in pieces.
enum Cut {
    Hidden,
    /// With what follows the value on its line.
    Shown(Vec<u8>),
}

fn write_words(line: &mut Vec<u8>, words: &[&[u8]]) {
    for word in words {
        line.push(b' ');
        text::write_quoted(line, word);
    }
}

impl Printer<'_> {
    fn print(&mut self, part: &Part, command: Command<'_>, out: &mut dyn Write) -> std::io::Result<()> {
        if self.file.as_os_str() != part.path.as_os_str() {
            (self.file, self.database) = (part.path.clone(), "0".to_owned());
        }
        let words: Vec<_> = command.args().collect();
        if let Some(cut) = self.cut.take() {
            return self.print_piece(cut, words[2], command.is_cut(), out);
        }
        if let [name, database] = words[..]
            && name.eq_ignore_ascii_case(b"select")
        {
            self.database = text::quote(database);
            return Ok(());
        }
        if !self.touches_keys(command, &words) || !self.is_in_time(command.time_ms()) {
            self.cut = command.is_cut().then_some(Cut::Hidden);
            return Ok(());
        }
        if self.args.positions {
            write!(out, "{}:{} ", name_of(&part.path), command.position())?;
        }
        let mut line =
            format!("{} db{}", command.time_ms().map_or("-".to_owned(), report::time), self.database).into_bytes();
        if !command.is_cut() {
            write_words(&mut line, &words);
            line.push(b'\n');
            return out.write_all(&line);
        }
        let mut ending = b"\"".to_vec();
        write_words(&mut line, &words[..2]);
        write_words(&mut ending, &words[3..]);
        line.extend_from_slice(b" \"");
        ending.push(b'\n');
        out.write_all(&line)?;
        self.print_piece(Cut::Shown(ending), words[2], true, out)
    }

    fn print_piece(&mut self, cut: Cut, piece: &[u8], goes_on: bool, out: &mut dyn Write) -> std::io::Result<()> {
        if let Cut::Shown(ending) = &cut {
            let mut text = Vec::new();
            text::write_escaped(&mut text, piece);
            out.write_all(&text)?;
            out.write_all(if goes_on { b"" } else { ending })?;
        }
        self.cut = goes_on.then_some(cut);
        Ok(())
    }

    fn is_in_time(&mut self, time_ms: Option<u64>) -> bool {
        let LogArgs { since, until, .. } = self.args;
        let Some(time_ms) = time_ms.map(|ms| i64::try_from(ms).unwrap_or(i64::MAX)) else {
            let is_filtered = since.is_some() || until.is_some();
            self.untimed += u64::from(is_filtered);
            return !is_filtered;
        };
        since.is_none_or(|since| since.as_millisecond() <= time_ms)
            && until.is_none_or(|until| time_ms <= until.as_millisecond())
    }

    fn touches_keys(&self, command: Command<'_>, words: &[&[u8]]) -> bool {
        if self.args.keys.is_empty() || aof::is_flush(words[0]) || words[0].eq_ignore_ascii_case(b"swapdb") {
            return true;
        }
        let mut matches = false;
        // A command that is not in the table, such as a module's, most likely has its key first.
        let keys = commands::spec_of(command).map_or(Keys::Range { first: 1, last: 1, step: 1 }, |spec| spec.keys);
        keys.each(words, |key| {
            matches |= self.args.keys.iter().any(|pattern| glob::matches(pattern.as_encoded_bytes(), key));
        });
        matches
    }
}
