//! Fills an empty data directory from an archive or with nothing, and records which it was.

use std::path::Path;

use jiff::Timestamp;
use perdure_api::contract::backups::{RestoreCause, RestoreReport, RestoreSource, RestoreState};
use perdure_api::contract::settings::Restore;
use perdure_archive::{CHOSEN_NOTE, Destination, LoadFrom, Plan, Repository, Staged, Timeline, Wanted, plan};
use perdure_restore::catalog;
use perdure_restore::timeline::record_timeline;
use tracing::{info, warn};

use super::notes::Notes;
use super::{Failure, Prepared, Report, offers, report};
use crate::Error;
use crate::inputs::Inputs;

pub struct Restoring<'a> {
    pub dir: &'a Path,
    pub inputs: &'a Inputs,
    pub report: &'a Report,
    pub notes: Notes,
    pub cause: RestoreCause,
    /// What the report is to say beside what was done.
    pub remarks: Vec<String>,
}

/// Verified data that no server sees yet.
pub struct Fetched {
    target: String,
    plan: Plan,
    staged: Staged,
}

impl Restoring<'_> {
    /// The inner error is the target's fault.
    pub async fn fetch(
        &self,
        target: &str,
        repository: &Repository,
        plan: &Plan,
    ) -> Result<Result<Fetched, String>, Error> {
        let (bytes_total, location) = (plan.bytes(), repository.location());
        info!("restoring from {location}: backup {}, as of {:.3}, in {bytes_total} bytes", plan.base.id, plan.as_of);
        let progress = |bytes_done| {
            self.report.send_replace(Some(RestoreState::Running { bytes_done, bytes_total }));
        };
        let load_from = if self.inputs.settings.persistence.appendonly { LoadFrom::Log } else { LoadFrom::Rdb };
        match repository.fetch(plan, Destination::lock(self.dir, load_from)?, progress).await {
            Ok(staged) => Ok(Ok(Fetched { target: target.to_owned(), plan: plan.clone(), staged })),
            Err(error) if error.is_of_target() => Ok(Err(error.to_string())),
            Err(error) => Err(error.into()),
        }
    }

    /// From the target that the wish names. Another stands in if that one holds nothing or, for a backup or a time,
    /// which are the same everywhere, if it fails. `None` if there is nothing to restore and the wish allows that.
    pub async fn fetch_wish(&mut self, wish: &Restore) -> Result<Option<Fetched>, Failure> {
        let settings = &self.inputs.settings;
        let (origin, wanted) = (settings.cache.origin_of(wish), wanted(wish));
        let mut offers: Vec<_> = settings.targets.iter().zip(offers::ask(self.inputs, &origin, None).await).collect();
        offers.sort_by_key(|(target, _)| target.name != wish.target);
        let (mut failures, mut empty) = (Vec::new(), None);
        for (target, offer) in offers {
            let is_named = target.name == wish.target;
            let planned = offer.and_then(|it| Ok((plan(&it.catalog, wanted)?, it.repository)));
            let failure = match planned {
                // An empty backup is no stand-in for one that may hold data but cannot be read.
                Ok((Some(plan), repository)) if !plan.blank || failures.is_empty() => {
                    match self.fetch(&target.name, &repository, &plan).await? {
                        Ok(fetched) => {
                            self.remarks.extend(failures.iter().map(|failure| format!("Passed over {failure}.")));
                            return Ok(Some(fetched));
                        }
                        Err(error) => error,
                    }
                }
                Ok((_, repository)) => {
                    empty = empty.or(is_named.then(|| repository.location()));
                    continue;
                }
                Err(error) => error.to_string(),
            };
            failures.push(format!("target {}: {failure}", target.name));
            if is_named && matches!(wanted, Wanted::Latest | Wanted::BeforeLastFlush) {
                break;
            }
        }
        let location = empty.ok_or(Failure::Targets(failures))?;
        if !wish.if_exists {
            return Err(Error::NothingToRestore { location, cache: origin }.into());
        }
        self.remarks.push(format!("{location} holds no backup, which bootstrap.restore.ifExists allows."));
        Ok(None)
    }

    /// The timeline and the report are recorded before the data appears. A crash in between leaves an empty directory,
    /// whose records the next start replaces.
    pub fn publish(mut self, Fetched { target, plan, staged }: Fetched) -> Prepared {
        let (cause, is_plain) = (self.cause, self.cause == RestoreCause::Bootstrap && self.remarks.is_empty());
        if cause == RestoreCause::Bootstrap && self.inputs.settings.chosen_restore().is_some() {
            self.notes.insert(CHOSEN_NOTE.to_owned(), "true".to_owned());
        }
        self.remarks.push(describe(&target, &plan));
        self.remarks.extend(staged.expired_keys().map(report::expired));

        let (now, backup) = (Timestamp::now(), catalog::summary(&plan.base));
        let source = Some(RestoreSource { target, backup: backup.clone(), as_of: plan.as_of });
        let report = RestoreReport { finished: now, cause, source, message: self.remarks.join(" ") };
        let timeline = Timeline { notes: self.notes, ..staged.begin_timeline(now) };
        record_timeline(self.dir, &timeline)?;
        report::write(self.dir, &report, staged.expired_keys().is_none())?;
        staged.publish()?;
        if is_plain {
            info!("{}", report.message);
        } else {
            warn!("{}", report.message);
        }
        Ok((timeline, Some(RestoreState::Restored { backup })))
    }

    /// A first start, of which there is nothing to remark, is not reported.
    pub fn start_empty(self) -> Prepared {
        let timeline = Timeline { notes: self.notes, ..Timeline::from_nothing(Timestamp::now()) };
        record_timeline(self.dir, &timeline)?;
        if self.remarks.is_empty() {
            return Ok((timeline, None));
        }
        let message = format!("{} It is starting empty.", self.remarks.join(" "));
        warn!("{message}");
        let report = RestoreReport { finished: Timestamp::now(), cause: self.cause, source: None, message };
        report::write(self.dir, &report, false)?;
        Ok((timeline, Some(RestoreState::StartedEmpty)))
    }
}

fn wanted(wish: &Restore) -> Wanted<'_> {
    match (&wish.backup, wish.time) {
        (Some(name), _) => Wanted::Named(name),
        (None, Some(time)) => Wanted::Time(time),
        (None, None) if wish.before_last_flush => Wanted::BeforeLastFlush,
        (None, None) => Wanted::Latest,
    }
}

fn describe(target: &str, plan: &Plan) -> String {
    let log = if plan.has_log() { " and the log after it" } else { "" };
    let before = plan.before.map(|command| format!(", just before a {command}")).unwrap_or_default();
    let mut text =
        format!("Restored backup {}{log} from target {target}, as of {:.3}{before}.", plan.base.id, plan.as_of);
    if !plan.passed_over.is_empty() {
        text += &format!(" Passed over {} newer backups of a cache that started empty.", plan.passed_over.len());
    }
    text
}
