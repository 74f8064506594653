//! A person's consent to one loss. Its token comes from a number that is drawn when the wait begins, and kept on the
//! volume until the cache serves again, so no consent outlives what it was given for.

use std::fs;
use std::path::{Path, PathBuf};

use perdure_api::contract::hold::{Hold, HoldCause, TOKEN_PREFIX};
use perdure_api::contract::settings::Settings;
use perdure_archive::{PRIVATE_DIR, make_private_dir};
use perdure_runtime::file;
use sha2::{Digest, Sha256};

use crate::Error;

fn path(dir: &Path) -> PathBuf {
    dir.join(PRIVATE_DIR).join("wait")
}

/// The number of the wait that is under way, if one is.
pub fn wait_in(dir: &Path) -> Option<Vec<u8>> {
    fs::read(path(dir)).ok()
}

pub fn draw() -> Vec<u8> {
    fastrand::u64(..).to_string().into()
}

pub fn carry_over(dir: &Path, wait: &[u8]) -> Result<(), Error> {
    make_private_dir(dir)?;
    Ok(file::replace(&path(dir), wait)?)
}

pub fn ask(dir: &Path, cause: HoldCause, reason: String, remedy: String) -> Result<Hold, Error> {
    let wait = wait_in(dir).unwrap_or_else(draw);
    carry_over(dir, &wait)?;
    let digest = Sha256::new().chain_update(&wait).chain_update(&remedy).finalize();
    let token = digest[..4].iter().fold(TOKEN_PREFIX.to_owned(), |token, byte| format!("{token}{byte:02x}"));
    Ok(Hold { cause, reason, remedy, token })
}

pub fn is_given(settings: &Settings, hold: &Hold) -> bool {
    settings.accept_loss.as_ref() == Some(&hold.token)
}

pub fn end_wait(dir: &Path) {
    // It is seldom there.
    let _ = fs::remove_file(path(dir));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_fits_one_wait_and_one_remedy() {
        let dir = tempfile::tempdir().unwrap();
        let token = |remedy: &str| ask(dir.path(), HoldCause::Data, String::new(), remedy.into()).unwrap().token;
        let first = token("start empty");
        assert_eq!(token("start empty"), first);
        assert_ne!(token("restore from target a"), first);
        end_wait(dir.path());
        assert_ne!(token("start empty"), first);
    }
}
