//! `perdure-sidecar drill`, which the operator runs as a Job.

use std::path::PathBuf;

use jiff::Timestamp;
use perdure_api::contract::backups::DrillReport;
use perdure_api::contract::pod::{REPORT_FILE, SCRATCH_DIR};
use perdure_archive::Repository;
use perdure_restore::drill::{self, Depth};
use perdure_restore::{RestoreError, targets};
use perdure_runtime::file::FileError;
use tracing::info;

use crate::{Error, pod};

/// Kubernetes keeps no more of a termination message.
const MAX_REPORT_BYTES: usize = 4096;

#[derive(clap::Args)]
pub struct Args {
    /// One of spec.backup.targets
    #[arg(long, value_name = "NAME")]
    target: String,
    /// A directory with room for a backup and its log
    #[arg(long, value_name = "DIR", default_value = SCRATCH_DIR)]
    scratch: PathBuf,
    /// Where to write the report, as JSON
    #[arg(long, value_name = "FILE", default_value = REPORT_FILE)]
    report: PathBuf,
}

/// Writes the report, and fails unless the drill passed.
pub async fn run(args: Args) -> Result<(), Error> {
    let started = Timestamp::now();
    let report = match open(&args.target).await {
        Ok(repository) => drill::run(&repository, &args.target, &args.scratch, Depth::Recent).await,
        Err(error) => drill::not_started(&args.target, started, error),
    };
    if !report.summary.is_empty() {
        info!("{}", report.summary);
    }
    std::fs::write(&args.report, fitted(report.clone())).map_err(FileError::of("write", &args.report))?;
    report.error.map_or(Ok(()), |error| Err(Error::DrillFailed(error)))
}

async fn open(name: &str) -> Result<Repository, Error> {
    let (settings, resolver) = pod::job_inputs().await?;
    let target = settings.target(name).ok_or_else(|| RestoreError::NoSuchTarget(name.to_owned()))?;
    Ok(targets::open_target(&settings.cache, target, &*resolver).await?)
}

/// The report as JSON, with its texts cut until it fits.
fn fitted(mut report: DrillReport) -> Vec<u8> {
    loop {
        let json = serde_json::to_vec(&report).expect("a report holds only text and numbers");
        if json.len() <= MAX_REPORT_BYTES {
            return json;
        }
        let texts = [&mut report.target, &mut report.summary].into_iter().chain(&mut report.error);
        if let Some(longest) = texts.max_by_key(|text| text.len()) {
            longest.truncate(longest.floor_char_boundary(longest.len() * 3 / 4));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_report_is_cut_to_valid_json_that_kubernetes_keeps() {
        let (now, error) = (Timestamp::now(), Some(format!("object x {}", "\"é\u{1}".repeat(5000))));
        let report = DrillReport {
            target: "offsite".into(),
            started: now,
            finished: now,
            passed: false,
            summary: "ok".into(),
            error,
        };
        let json = fitted(report);
        assert!(json.len() <= MAX_REPORT_BYTES);
        let report: DrillReport = serde_json::from_slice(&json).unwrap();
        assert_eq!((report.target.as_str(), report.summary.as_str()), ("offsite", "ok"));
        assert!(report.error.unwrap().starts_with("object x"));
    }
}
