//! What a drill can check about an archive's current line.

use super::latest::current_line;
use super::{Plan, gap, stretches};
use crate::ancestry::{Ancestries, Anchored, SegmentRun};
use crate::holds::may_outlive_its_log;
use crate::{Catalog, Error};

/// Two plans that must give the same content.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Comparison {
    /// A backup, and the log up to the next.
    pub replayed: Plan,
    /// That next backup.
    pub direct: Plan,
}

/// For the newest two backups that the log joins, if anything was written between them.
pub fn comparison(catalog: &Catalog) -> Option<Comparison> {
    let lines = Ancestries::new(catalog);
    let line = current_line(&lines)?;
    let stretches = stretches(&lines, &line);
    let (earlier, later) = stretches.iter().rev().find_map(|stretch| {
        let later = stretch.bases.last()?;
        Some((stretch.bases.iter().rfind(|base| base.offset < later.offset)?, later))
    })?;
    let run = SegmentRun::from(earlier.offset, &line.pieces(&catalog.log));
    let replayed = Plan::replaying(catalog, &line, *earlier, &run.pieces, later.offset);
    Some(Comparison {
        replayed: Plan { as_of: later.base.cut.time, ..replayed },
        direct: Plan::of(catalog, later.base),
    })
}

/// Fails if the log since the last restore has a gap that no shipper left on purpose.
pub fn check_log(catalog: &Catalog) -> Result<(), Error> {
    let lines = Ancestries::new(catalog);
    let Some(line) = current_line(&lines) else { return Ok(()) };
    let (own, pieces) = (lines.since_restore(&line), line.pieces(&catalog.log));
    let (stretches, bases) = (stretches(&lines, &line), lines.bases(&line));
    // Retention keeps some backups without the log after them.
    let stands_alone = |base: &Anchored<'_>| {
        let next = bases.iter().find(|next| next.base.id > base.base.id);
        next.is_some_and(|next| may_outlive_its_log(catalog, base.base, next.base))
    };
    for stretch in stretches.iter().skip_while(|it| it.run.pieces.is_empty() && it.bases.iter().all(stands_alone)) {
        let is_own = stretch.bases.iter().any(|base| own.iter().any(|mark| mark.history == base.history()));
        let is_known = |resumes: &_| pieces.iter().any(|piece| piece.segment.is_anew() && piece.end == *resumes);
        if let Some(resumes) = stretch.run.resumes.filter(|resumes| is_own && !is_known(resumes)) {
            return Err(gap(&lines, &stretch.run, resumes));
        }
    }
    Ok(())
}
