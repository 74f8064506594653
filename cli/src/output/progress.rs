//! Waiting for work elsewhere: a bar on a terminal, and otherwise a line for each new stage.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use jiff::SignedDuration;

use crate::output::display::note;

const POLL: Duration = Duration::from_millis(500);
const BYTES: &str = "{msg} {wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left";
const SPINNER: &str = "{spinner} {wide_msg}";

#[derive(Clone, Copy, clap::Args)]
pub struct Timeout {
    /// Stop waiting after this long, as in 10m. The work itself goes on [default: no limit]
    #[arg(long, value_name = "DURATION")]
    timeout: Option<SignedDuration>,
}

pub struct Progress {
    bar: ProgressBar,
    stage: String,
    began: Instant,
    limit: Option<SignedDuration>,
}

impl Progress {
    pub fn new(timeout: Timeout) -> Self {
        let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
        Self { bar, stage: String::new(), began: Instant::now(), limit: timeout.timeout }
    }

    /// A total of 0 means that it is not known.
    pub fn show(&mut self, stage: &str, (done, total): (u64, u64)) {
        if self.bar.is_hidden() && self.stage != stage {
            note(stage);
        }
        stage.clone_into(&mut self.stage);
        if let Ok(style) = ProgressStyle::with_template(if total > 0 { BYTES } else { SPINNER }) {
            self.bar.set_style(style);
        }
        self.bar.set_length(total);
        self.bar.set_position(done);
        self.bar.set_message(self.stage.clone());
    }

    /// Waits until it is time to look again.
    pub async fn pause(&self) -> Result<()> {
        if let Some(limit) = self.limit {
            let is_in_time = self.began.elapsed().as_secs_f64() < limit.as_secs_f64();
            ensure!(is_in_time, "gave up after {limit:#}; the work may yet end. {}", self.stage);
        }
        tokio::time::sleep(POLL).await;
        Ok(())
    }
}

/// The bytes done and to do of a stage that has no such measure.
pub const UNMEASURED: (u64, u64) = (0, 0);
