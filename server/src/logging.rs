//! The server's own log, in Redis's line format.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::PathBuf;

use log::{Level, LevelFilter, Log, Metadata, Record};

struct Logger {
    file: Option<PathBuf>,
}

/// Sends the log to this file, or to standard output.
pub fn start(file: Option<PathBuf>, level: LevelFilter) -> io::Result<()> {
    if let Some(file) = &file {
        OpenOptions::new().append(true).create(true).open(file)?;
    }
    log::set_boxed_logger(Box::new(Logger { file })).map_err(io::Error::other)?;
    log::set_max_level(level);
    Ok(())
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with("perdure")
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let mark = match record.level() {
            Level::Error | Level::Warn => '#',
            Level::Info => '*',
            Level::Debug => '-',
            Level::Trace => '.',
        };
        let time = jiff::Timestamp::now().strftime("%d %b %Y %H:%M:%S%.3f");
        let line = format!("{}:M {time} {mark} {}\n", std::process::id(), record.args());
        // A log that cannot be written must not stop the server. The file is opened anew so that it can be rotated.
        let _ = match &self.file {
            Some(file) => OpenOptions::new()
                .append(true)
                .create(true)
                .open(file)
                .and_then(|mut file| file.write_all(line.as_bytes())),
            None => io::stdout().write_all(line.as_bytes()),
        };
    }

    fn flush(&self) {}
}
