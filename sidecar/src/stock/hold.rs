//! Holds back a stock server's automatic rewrites.
//!
//! Such a hold does not expire. So the old setting is written down first, and whoever finds that note puts it back. The
//! caller has the data directory's backup lock, so a note that is found is never a live one.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use perdure_runtime::file::{self, FileError};
use tracing::warn;

use super::Error;
use super::server::Server;

const OPTION: &str = "auto-aof-rewrite-percentage";
const OFF: &str = "0";

/// For a process that is told to stop, and has dropped all that it was doing.
static TAKEN: AtomicBool = AtomicBool::new(false);

pub fn may_be_in_force() -> bool {
    TAKEN.load(SeqCst)
}

fn note(work_dir: &Path) -> PathBuf {
    work_dir.join("held-percentage")
}

pub async fn take(server: &mut Server, work_dir: &Path) -> Result<(), Error> {
    let percentage = server.option(OPTION).await?;
    if percentage != OFF {
        file::replace(&note(work_dir), percentage.as_bytes())?;
        TAKEN.store(true, SeqCst);
        server.call(&["CONFIG", "SET", OPTION, OFF]).await?;
    }
    Ok(())
}

/// Ends this process's hold, or one that a killed process left.
pub async fn release(server: &mut Server, work_dir: &Path) -> Result<(), Error> {
    let note = note(work_dir);
    let percentage = match fs::read_to_string(&note) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        text => text.map_err(FileError::of("read", &note))?,
    };
    // A restart, or a person, may have given it another value since, which stands.
    if server.option(OPTION).await? == OFF {
        match percentage.trim().parse::<u32>() {
            Ok(percentage) => server.call(&["CONFIG", "SET", OPTION, &percentage.to_string()]).await?,
            Err(_) => warn!("{} holds no number, so {OPTION} stays 0", note.display()),
        }
    }
    TAKEN.store(false, SeqCst);
    Ok(fs::remove_file(&note).map_err(FileError::of("remove", &note))?)
}
