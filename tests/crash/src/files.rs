//! The files of a data directory with the default names, read without Perdure's own parsers.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

/// The names and bytes of all files under a directory, at one moment.
#[derive(PartialEq, Eq)]
pub struct Files(BTreeMap<PathBuf, Vec<u8>>);

impl Files {
    pub fn under(dir: &Path) -> Files {
        let read = |path: PathBuf| {
            let bytes = fs::read(&path).expect("a file of the data directory is readable");
            (path, bytes)
        };
        Files(paths_under(dir).into_iter().map(read).collect())
    }

    /// No file was added, removed or changed.
    #[track_caller]
    pub fn assert_untouched(&self, dir: &Path) {
        let now = Files::under(dir);
        let mut touched: Vec<_> = self.0.keys().chain(now.0.keys()).collect();
        touched.retain(|&path| self.0.get(path) != now.0.get(path));
        assert!(touched.is_empty(), "these files were touched: {touched:?}");
    }
}

pub fn manifest_path(dir: &Path) -> PathBuf {
    dir.join("appendonlydir/appendonly.aof.manifest")
}

/// The incremental files of the log, oldest first.
pub fn increments(dir: &Path) -> Vec<PathBuf> {
    listed(dir, "i")
}

/// The files that are neither `dump.rdb`, nor the reserve, nor the manifest, nor a base or increment that it lists.
pub fn orphans(dir: &Path) -> Vec<PathBuf> {
    let known = [listed(dir, "b"), listed(dir, "i"), vec![manifest_path(dir), dir.join("dump.rdb")]].concat();
    paths_under(dir).into_iter().filter(|path| !known.contains(path)).collect()
}

/// The offset at which `text` first occurs.
#[track_caller]
pub fn find(bytes: &[u8], text: &str) -> usize {
    let found = bytes.windows(text.len()).position(|window| window == text.as_bytes());
    found.unwrap_or_else(|| panic!("{text:?} is not in \"{}\"", bytes.escape_ascii()))
}

fn listed(dir: &Path, kind: &str) -> Vec<PathBuf> {
    let manifest = match fs::read_to_string(manifest_path(dir)) {
        Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
        result => result.expect("the manifest is readable"),
    };
    let lines = manifest.lines().map(|line| line.split(' ').collect::<Vec<_>>());
    let wanted = lines.filter(|words| words[0] == "file" && words.chunks(2).any(|pair| pair == ["type", kind]));
    wanted.map(|words| dir.join("appendonlydir").join(words[1])).collect()
}

fn paths_under(dir: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir).expect("the data directory is readable");
    let paths = entries.map(|entry| entry.expect("the data directory is readable").path());
    // It has no content, and is there only on a disk with little room.
    let paths = paths.filter(|path| !path.ends_with("disk-reserve"));
    paths.flat_map(|path| if path.is_dir() { paths_under(&path) } else { vec![path] }).collect()
}
