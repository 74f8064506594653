//! Ends a command at SIGINT or SIGTERM by dropping it, so that its scratch files and servers go with it.

use anyhow::{Result, bail};
use perdure_runtime::StopSignals;

pub async fn until_interrupted(command: impl Future<Output = Result<()>>) -> Result<()> {
    let mut signals = StopSignals::listen()?;
    tokio::select! {
        biased;
        () = signals.next() => bail!("interrupted"),
        outcome = command => outcome,
    }
}
