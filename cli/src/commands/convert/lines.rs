//! The directives of a config file and of the files that it includes, in order.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use perdure_formats::conf;

const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_DIRECTIVES: usize = 2000;
const MAX_INCLUDE_DEPTH: usize = 16;

pub struct Line {
    /// The file and the line's number.
    pub place: String,
    pub name: String,
    pub args: Vec<Vec<u8>>,
    /// For an `include` whose file is not here, as when a config was copied off its server.
    pub error: Option<String>,
}

impl Line {
    pub fn words(&self) -> Vec<String> {
        self.args.iter().map(|word| String::from_utf8_lossy(word).into_owned()).collect()
    }

    pub fn text(&self) -> String {
        self.words().join(" ")
    }
}

pub fn read(path: &Path) -> Result<Vec<Line>> {
    let mut lines = Vec::new();
    append(path, 0, &mut lines)?;
    Ok(lines)
}

fn append(path: &Path, depth: usize, lines: &mut Vec<Line>) -> Result<()> {
    let (file, mut bytes) = (path.display(), Vec::new());
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    let length = read.with_context(|| format!("cannot read {file}"))?;
    ensure!(length as u64 <= MAX_FILE_BYTES, "{file} has more than the {MAX_FILE_BYTES} bytes that are converted");
    for directive in conf::parse(&bytes).with_context(|| file.to_string())? {
        let place = format!("{file}, line {}", directive.line);
        let line = Line { place, name: directive.name, args: directive.args, error: None };
        ensure!(lines.len() < MAX_DIRECTIVES, "{}: at most {MAX_DIRECTIVES} directives are converted", line.place);
        if line.name != "include" {
            lines.push(line);
            continue;
        }
        ensure!(depth < MAX_INCLUDE_DEPTH, "{}: includes are nested too deep; does one include itself?", line.place);
        let paths = included(path, &line.text());
        if paths.is_empty() {
            lines.push(Line { error: Some(format!("No file here is named {:?}", line.text())), ..line });
        }
        paths.iter().try_for_each(|path| append(path, depth + 1, lines))?;
    }
    Ok(())
}

/// A relative pattern starts from the including file, since the server's working directory is not known.
fn included(including: &Path, pattern: &str) -> Vec<PathBuf> {
    let folder = glob::Pattern::escape(&including.parent().unwrap_or(Path::new("")).to_string_lossy());
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    glob::glob_with(&Path::new(&folder).join(pattern).to_string_lossy(), options)
        .into_iter()
        .flatten()
        .flatten()
        .collect()
}
