//! The repairs that write a log's files anew: `--reseal` and `--undo-flush`.

use std::fs;
use std::hash::{BuildHasher, RandomState};

use perdure_formats::aof::{HistoryId, LogOffset, Verdict};

use super::reseal::{self, Request};
use super::{begin_going_back, damage_in_the_way, require_manifest};
use crate::Status;
use crate::error::{At, Error};
use crate::inspect::{InspectedPart, inspect_log, inspect_part, status};
use crate::layout::{Log, Role};
use crate::plan::Plan;
use crate::report::{counted, time};

/// How many changed batches are named for each file.
const NAMED_BATCHES: usize = 10;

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
    let parts = inspect_log(log, |_, _| Ok(()))?;
    if let Some(part) = parts.iter().find(|part| !part.is_sound()).filter(|_| status(&parts) == Status::Damaged) {
        return Err(damage_in_the_way(part, "use --fix or --reseal first"));
    }
    let mut flushes = parts
        .iter()
        .enumerate()
        .filter_map(|(index, part)| Some((index, part.commands.as_ref()?.last_flush.as_ref()?)));
    let Some((index, flush)) = flushes.next_back() else {
        let reason = "the log holds no FLUSHALL or FLUSHDB. If it was rewritten after the flush, restore a backup";
        return Err(Error::Refused(reason.to_owned()));
    };
    let (mut plan, _) = begin_going_back(log)?;
    let logged = flush.time_ms.map(|ms| format!(", logged {}", time(ms))).unwrap_or_default();
    let path = parts[index].part.path.display();
    plan.notes.insert(0, format!("remove {} at byte offset {} of {path}{logged}", flush.text, flush.position));
    let torn_at = parts.last().and_then(|part| Some(part.verdict()?.damage()?.position));
    reseal_parts(&mut plan, log, Some(Omission { file: index, position: flush.position, torn_at }))?;
    Ok(plan)
}

/// What to leave out of a log that was not edited, and where nothing that fails its checksum may be accepted.
#[derive(Clone, Copy)]
struct Omission {
    /// The index of the command's file.
    file: usize,
    position: u64,
    /// Where the last file's torn tail starts.
    torn_at: Option<u64>,
}

/// Writes anew each file that does not load as it is.
///
/// The files go first to last. After a crash in between, a later one does not continue from the one before it, so the
/// server refuses it, and `--reseal` finishes the job.
fn reseal_parts(plan: &mut Plan, log: &Log, omission: Option<Omission>) -> Result<(), Error> {
    let parts = log.parts();
    let (mut offset, mut history) = (None, random_history());
    for (index, part) in parts.iter().enumerate() {
        let inspected = inspect_part(part, offset, |_| Ok(()))?;
        let Some(commands) = &inspected.commands else {
            return Err(damage_in_the_way(&inspected, "--reseal cannot mend that"));
        };
        history = commands.verdict.summary().history.unwrap_or(history);
        let omit = omission.filter(|omission| omission.file == index).map(|omission| omission.position as usize);
        if matches!(commands.verdict, Verdict::Clean(_)) && omit.is_none() {
            offset = inspected.next_offset();
            continue;
        }
        let is_last = index + 1 == parts.len();
        let end = omission.and_then(|omission| omission.torn_at).filter(|_| is_last).map(|end| end as usize);
        let request = Request { start: commands.start as usize, end, offset, history, omit, may_be_torn: is_last };
        offset = Some(reseal_part(plan, &inspected, &request)?).filter(|_| part.role != Role::Base);
    }
    Ok(())
}

/// Plans to replace one file, and gives the offset at its new end.
fn reseal_part(plan: &mut Plan, part: &InspectedPart, request: &Request) -> Result<LogOffset, Error> {
    let path = &part.part.path;
    let old = fs::read(path).at("read", path)?;
    let resealed =
        reseal::reseal(&old, request).map_err(|error| Error::Refused(format!("{}: {error}", path.display())))?;
    let changed = &resealed.changed_batches;
    if !changed.is_empty() {
        let positions: Vec<_> = changed.iter().take(NAMED_BATCHES).map(ToString::to_string).collect();
        let more = if changed.len() > NAMED_BATCHES {
            format!(" and {} more", changed.len() - NAMED_BATCHES)
        } else {
            String::new()
        };
        plan.notes.push(format!(
            "accept the changed commands in {} at byte offset {}{more}",
            path.display(),
            positions.join(", ")
        ));
    }
    if resealed.torn_len > 0 {
        plan.notes.push(format!(
            "discard a torn tail of {} from {}",
            counted(resealed.torn_len as u64, "byte"),
            path.display()
        ));
    }
    plan.replace(path, resealed.file);
    Ok(resealed.end_offset)
}

/// For a file whose header is gone. The standard library keys its hashers from the system's random source.
fn random_history() -> HistoryId {
    let random = RandomState::new();
    HistoryId(std::array::from_fn(|index| random.hash_one(index) as u8))
}
