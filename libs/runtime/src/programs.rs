//! Finds Perdure's other programs.

use std::env;
use std::path::PathBuf;

use crate::file::FileError;

#[derive(Debug, thiserror::Error)]
pub enum ProgramError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{name} is neither at {} nor on PATH", beside.display())]
    NotFound { name: String, beside: PathBuf },
    #[error("the server's reply to {0} is not understood")]
    Unintelligible(&'static str),
}

/// Beside this program, or else on PATH.
pub fn find(name: &str) -> Result<PathBuf, ProgramError> {
    let beside = env::current_exe().map_err(FileError::of("find", "this program".as_ref()))?.with_file_name(name);
    let search_path = env::var_os("PATH").unwrap_or_default();
    let on_path = env::split_paths(&search_path).filter(|dir| dir.is_absolute()).map(|dir| dir.join(name));
    let found = std::iter::once(beside.clone()).chain(on_path).find(|path| path.is_file());
    found.ok_or_else(|| ProgramError::NotFound { name: name.to_owned(), beside })
}
