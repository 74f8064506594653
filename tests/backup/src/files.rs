//! Looking into folders that running programs may be changing.

use std::fs;
use std::path::{Path, PathBuf};

/// The entries of a folder whose names end in `suffix`, in order. A missing folder has none.
pub fn files(folder: &Path, suffix: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut paths: Vec<_> = entries.filter(|path| path.to_string_lossy().ends_with(suffix)).collect();
    paths.sort();
    paths
}

/// The files at any depth whose names end in `suffix`, in order. A missing folder has none.
pub fn files_below(folder: &Path, suffix: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for path in files(folder, "") {
        if path.is_dir() {
            found.extend(files_below(&path, suffix));
        } else if path.to_string_lossy().ends_with(suffix) {
            found.push(path);
        }
    }
    found.sort();
    found
}

/// The size of all files at any depth, but for the room that the server has put by.
pub fn bytes_below(folder: &Path) -> u64 {
    let files = files_below(folder, "").into_iter().filter(|path| !path.ends_with("disk-reserve"));
    files.filter_map(|path| path.metadata().ok()).map(|metadata| metadata.len()).sum()
}
