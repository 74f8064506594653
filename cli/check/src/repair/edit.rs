//! The repairs that write a log's files anew: `--reseal` and `--undo-flush`.

use std::io;

use perdure_formats::aof::{Cause, LogOffset};

use super::fork::Fork;
use super::reseal::{self, Request, ResealError, Resealed};
use super::{begin_going_back, damage_in_the_way, require_manifest};
use crate::Status;
use crate::error::{At, Error};
use crate::inspect::{InspectedPart, inspect_part, status};
use crate::layout::{Log, Role};
use crate::plan::{Content, Plan};
use crate::report::{counted, time};

const MEND_FIRST: &str = "use --fix or --reseal first";

/// Seals the commands as they now stand.
pub(crate) fn reseal(log: &Log) -> Result<Plan, Error> {
    require_manifest(log)?;
    let mut plan = Plan::default();
    reseal_parts(&mut plan, log, None)?;
    Ok(plan)
}

/// Removes the last flush, and renumbers what follows it.
pub(crate) fn undo_flush(log: &Log) -> Result<Plan, Error> {
    require_manifest(log)?;
    let (parts, seam) = inspect_across_seam(log)?;
    if let Some(part) = parts.iter().find(|part| !part.is_sound()).filter(|_| status(&parts) == Status::Damaged) {
        return Err(damage_in_the_way(part, MEND_FIRST));
    }
    let mut flushes = parts
        .iter()
        .enumerate()
        .filter_map(|(index, part)| Some((index, part.commands.as_ref()?.last_flush.as_ref()?)));
    let last = flushes.next_back();
    if let Some(seam) = seam.as_ref().filter(|seam| last.is_none_or(|(index, _)| seam.file <= index)) {
        return Err(seam.refusal());
    }
    let Some((index, flush)) = last else {
        let reason = "the log holds no FLUSHALL or FLUSHDB. If it was rewritten after the flush, restore a backup";
        return Err(Error::Refused(reason.to_owned()));
    };
    let (mut plan, _) = begin_going_back(log)?;
    let logged = flush.time_ms.map(|ms| format!(", logged {}", time(ms))).unwrap_or_default();
    let path = parts[index].part.path.display();
    plan.notes.insert(0, format!("remove {} at byte offset {} of {path}{logged}", flush.text, flush.position));
    let torn_at = parts.last().and_then(|part| Some(part.verdict()?.damage()?.position));
    reseal_parts(&mut plan, log, Some(&Omission { file: index, position: flush.position, torn_at, seam }))?;
    Ok(plan)
}

/// A file that does not start at the offset where the one before it ends.
struct Seam {
    file: usize,
    /// The file, as the server sees it.
    refused: InspectedPart,
}

impl Seam {
    fn refusal(&self) -> Error {
        damage_in_the_way(&self.refused, MEND_FIRST)
    }
}

/// Reads a log whose last files an interrupted `--undo-flush` may have renumbered.
fn inspect_across_seam(log: &Log) -> Result<(Vec<InspectedPart>, Option<Seam>), Error> {
    let (mut parts, mut seam) = (Vec::<InspectedPart>::new(), None);
    for (file, part) in log.parts().iter().enumerate() {
        let mut inspected = inspect_part(part, parts.last().and_then(InspectedPart::next_offset), |_| Ok(()))?;
        let is_seam = inspected.verdict().and_then(|verdict| verdict.damage()).is_some_and(|damage| {
            damage.position == 0 && matches!(damage.cause, Cause::Missing { .. } | Cause::Repeated { .. })
        });
        if is_seam && seam.is_none() {
            seam = Some(Seam { file, refused: inspected });
            inspected = inspect_part(part, None, |_| Ok(()))?;
        }
        parts.push(inspected);
    }
    Ok((parts, seam))
}

/// What to leave out of a log that was not edited, and where nothing that fails its checksum may be accepted.
struct Omission {
    /// The index of the command's file.
    file: usize,
    position: u64,
    /// Where the last file's torn tail starts.
    torn_at: Option<u64>,
    /// Accepted only if leaving the command out closes it.
    seam: Option<Seam>,
}

/// Writes anew each file that does not load as it is, and after a change each that names a history.
///
/// The files are replaced last to first. Until the very last step the flush or the damage is still there, so a repair
/// that was interrupted finds the same work again, and no changed command is ever followed by an old history's mark.
fn reseal_parts(plan: &mut Plan, log: &Log, omission: Option<&Omission>) -> Result<(), Error> {
    let parts = log.parts();
    let (mut offset, mut fork, mut files) = (None, Fork::default(), Vec::new());
    for (index, part) in parts.iter().enumerate() {
        let inspected = inspect_part(part, offset, |_| Ok(()))?;
        let Some(commands) = &inspected.commands else {
            return Err(damage_in_the_way(&inspected, "--reseal cannot mend that"));
        };
        let summary = commands.verdict.summary();
        if let Some(seam) = omission.and_then(|omission| omission.seam.as_ref()).filter(|seam| seam.file == index)
            && summary.header.map(|header| header.offset) != offset
        {
            return Err(seam.refusal());
        }
        let omit = omission.filter(|omission| omission.file == index).map(|omission| omission.position);
        let names_history = summary.header.is_some() || summary.lineage.is_some();
        if inspected.is_sound() && omit.is_none() && !(fork.has_happened() && names_history) {
            fork.raise_term(summary.lineage.as_ref().map_or(0, |lineage| lineage.current().term));
            offset = inspected.next_offset();
            continue;
        }
        let is_last = index + 1 == parts.len();
        let end = omission.and_then(|omission| omission.torn_at).filter(|_| is_last);
        let request = Request { start: commands.start, end, offset, omit, may_be_torn: is_last };
        let (content, end_offset) = reseal_part(plan, &inspected, request, &mut fork)?;
        files.push((&part.path, content));
        offset = Some(end_offset).filter(|_| part.role != Role::Base);
        if part.role == Role::Base {
            fork.leave_base();
        }
    }
    if fork.has_root() {
        plan.notes.push("begin a new history, so that replicas and archives take the data anew".to_owned());
    }
    files.into_iter().rev().for_each(|(path, content)| plan.replace_by(path, content));
    Ok(())
}

/// Goes through one file without writing it, and notes what that finds. The content goes through it again.
fn reseal_part(
    plan: &mut Plan,
    part: &InspectedPart,
    request: Request,
    fork: &mut Fork,
) -> Result<(Content, LogOffset), Error> {
    let (path, fork_before) = (part.part.path.clone(), fork.clone());
    let planned = match reseal::reseal(&path, &request, fork, &mut io::sink()) {
        Ok(resealed) => resealed,
        Err(ResealError::Io(error)) => return Err(error).at("read", &path),
        Err(error) => return Err(Error::Refused(format!("{}: {error}", path.display()))),
    };
    let Resealed { end_offset, changed_batches, more_changed_batches, torn_len } = &planned;
    if !changed_batches.is_empty() {
        let positions: Vec<_> = changed_batches.iter().map(ToString::to_string).collect();
        let more = if *more_changed_batches > 0 { format!(" and {more_changed_batches} more") } else { String::new() };
        plan.notes.push(format!(
            "accept the changed commands in {} at byte offset {}{more}",
            path.display(),
            positions.join(", ")
        ));
    }
    if *torn_len > 0 {
        plan.notes.push(format!("discard a torn tail of {} from {}", counted(*torn_len, "byte"), path.display()));
    }
    let end_offset = *end_offset;
    let content = move |out: &mut dyn io::Write| match reseal::reseal(&path, &request, &mut fork_before.clone(), out) {
        Ok(written) if written == planned => Ok(()),
        Err(ResealError::Io(error)) => Err(error),
        _ => Err(io::Error::other("it has changed since the repair was planned")),
    };
    Ok((Box::new(content), end_offset))
}
