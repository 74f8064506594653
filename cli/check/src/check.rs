//! `perdure check`: inspect and report, or plan a repair, carry it out, and check the result.

use std::io::Write;

use perdure_formats::aof::Cause;

use crate::apply::{Lock, apply, mark_repaired};
use crate::error::Error;
use crate::inspect::{InspectedPart, inspect_log, inspect_snapshot};
use crate::layout::{Layout, Log, Scope, is_snapshot};
use crate::plan::Plan;
use crate::{CheckArgs, Status, repair, report, verdict};

/// Runs `perdure check`, and writes its report to `out`.
pub fn check(args: &CheckArgs, out: &mut dyn Write) -> Result<Status, Error> {
    let survey = |layout: &Layout, out: &mut dyn Write| survey(layout, args.max_memory, out);
    if !(args.fix || args.reseal || args.undo_flush || args.truncate_to.is_some()) {
        let is_snapshot = args.path.is_file() && is_snapshot(&args.path)?;
        return survey(&Layout::find(&args.path, if is_snapshot { Scope::FileAlone } else { Scope::WholeLog })?, out);
    }
    let find = || Layout::find(&args.path, Scope::WholeLog);
    let layout = find()?;
    let Some(log) = &layout.log else {
        return if args.fix { survey(&layout, out) } else { Err(Error::NoLog(args.path.clone())) };
    };
    let _lock = if args.dry_run { None } else { Some(Lock::take(log)?) };
    // A server may have changed the manifest before it let go of the lock.
    let layout = find()?;
    let plan = plan(args, layout.log.as_ref().ok_or_else(|| Error::NoLog(args.path.clone()))?)?;
    if plan.steps.is_empty() {
        writeln!(out, "The log needs no change.")?;
        return survey(&layout, out);
    }
    if args.dry_run {
        let status = survey(&layout, out)?;
        write_plan(out, "The repair would:", &plan)?;
        return Ok(status);
    }
    write_plan(out, "Repairing:", &plan)?;
    mark_repaired(log)?;
    plan.steps.iter().try_for_each(apply)?;
    writeln!(out, "Done. The files are now:")?;
    // The file that the user named may have left the log.
    survey(&Layout::find(if args.path.is_dir() { &args.path } else { log.path() }, Scope::WholeLog)?, out)
}

fn plan(args: &CheckArgs, log: &Log) -> Result<Plan, Error> {
    match args.truncate_to {
        Some(limit) => repair::truncate_to(log, limit),
        None if args.reseal => repair::reseal(log),
        None if args.undo_flush => repair::undo_flush(log),
        None => repair::fix(log, &inspect_log(log, |_, _| Ok(()))?),
    }
}

fn write_plan(out: &mut dyn Write, title: &str, plan: &Plan) -> std::io::Result<()> {
    writeln!(out, "{title}")?;
    plan.notes.iter().try_for_each(|note| writeln!(out, "  - {note}"))?;
    plan.steps.iter().try_for_each(|step| writeln!(out, "  - {step}"))
}

/// Reports on every file, gives the server's verdict, and says what to do about damage.
fn survey(layout: &Layout, memory_bytes: Option<u64>, out: &mut dyn Write) -> Result<Status, Error> {
    let mut damaged_snapshots = Vec::new();
    for path in &layout.snapshots {
        let snapshot = inspect_snapshot(path)?;
        report::write_snapshot(out, path, &snapshot)?;
        damaged_snapshots.extend(snapshot.error.map(|_| path.display()));
    }
    let mut parts = Vec::new();
    if let Some(log) = &layout.log {
        parts = inspect_log(log, |_, _| Ok(()))?;
        report::write_log(out, log, &parts)?;
    }
    let status = verdict::judge(layout, memory_bytes, out)?;
    for path in &damaged_snapshots {
        let advice = if status == Status::Damaged { "restore a backup" } else { "the server does not load this one" };
        writeln!(out, "{path} cannot be loaded, and a snapshot has no repair: {advice}.")?;
    }
    match &layout.log {
        _ if status == Status::Sound => writeln!(out, "OK")?,
        Some(log) => advise(log, &parts, out)?,
        None => {}
    }
    Ok(status)
}

fn advise(log: &Log, parts: &[InspectedPart], out: &mut dyn Write) -> Result<(), Error> {
    match repair::fix(log, parts) {
        Ok(plan) if plan.steps.is_empty() => {}
        Ok(plan) => write_plan(out, "--fix would:", &plan)?,
        Err(Error::Refused(reason)) => writeln!(out, "--fix cannot help: {reason}.")?,
        Err(error) => return Err(error),
    }
    if parts.iter().any(may_be_edited) {
        writeln!(out, "If the log was edited on purpose, --reseal accepts it as it is.")?;
    }
    Ok(())
}

fn may_be_edited(part: &InspectedPart) -> bool {
    let cause = part.verdict().and_then(|verdict| verdict.damage()).map(|damage| damage.cause);
    matches!(cause, Some(Cause::ChecksumMismatch | Cause::DamagedSeal | Cause::Missing { .. } | Cause::Repeated { .. }))
}
