//! A repair as a list of steps, which can be shown before it is carried out.

use std::fmt;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// Writes the new content of a file, which may be too large to hold.
pub(crate) type Content = Box<dyn Fn(&mut dyn Write) -> io::Result<()>>;

#[derive(Default)]
pub(crate) struct Plan {
    /// In an order such that a crash after any of them loses no byte, and leaves a prefix of the log or a refusal.
    pub steps: Vec<Step>,
    /// What it means for the data.
    pub notes: Vec<String>,
}

pub(crate) enum Step {
    /// Gives a file a second name. It must only be replaced or removed afterwards, never changed in place.
    Keep {
        path: PathBuf,
        side: PathBuf,
    },
    /// Moves the end of a file to a side file.
    Cut {
        path: PathBuf,
        position: u64,
        side: PathBuf,
    },
    /// Replaces a file atomically.
    Replace {
        path: PathBuf,
        content: Content,
    },
    Remove {
        path: PathBuf,
    },
}

impl Plan {
    pub fn keep(&mut self, path: &Path, label: &str) {
        self.steps.push(Step::Keep { path: path.to_owned(), side: side_path(path, label) });
    }

    /// Keeps the file as it is, if there is one, and replaces it.
    pub fn replace(&mut self, path: &Path, content: Vec<u8>) {
        self.replace_by(path, Box::new(move |out| out.write_all(&content)));
    }

    pub fn replace_by(&mut self, path: &Path, content: Content) {
        let is_kept = self.steps.iter().any(|step| matches!(step, Step::Keep { path: kept, .. } if kept == path));
        if path.exists() && !is_kept {
            self.keep(path, "original");
        }
        self.steps.push(Step::Replace { path: path.to_owned(), content });
    }

    pub fn cut(&mut self, path: &Path, position: u64, label: &str) {
        let side = side_path(path, &format!("{label}-{position}"));
        self.steps.push(Step::Cut { path: path.to_owned(), position, side });
    }
}

/// `<path>.<label>`, with a number after it if that is taken.
fn side_path(path: &Path, label: &str) -> PathBuf {
    let mut side = path.with_added_extension(label);
    for number in 2.. {
        if side.symlink_metadata().is_err() {
            break;
        }
        side = path.with_added_extension(format!("{label}.{number}"));
    }
    side
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Keep { path, side } => write!(f, "keep {} as {}", path.display(), side.display()),
            Self::Cut { path, position, side } => {
                write!(f, "cut {} at byte offset {position}, keeping the rest in {}", path.display(), side.display())
            }
            Self::Replace { path, .. } => write!(f, "write {}", path.display()),
            Self::Remove { path } => write!(f, "remove {}", path.display()),
        }
    }
}
