//! The memory that repairs of a large log take. This is a program of its own, since it measures the whole process.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use clap::Parser;
use perdure_check::{CheckArgs, LogArgs, Status};
use perdure_formats::aof::{BatchKind, Header, HistoryId, LogOffset, Seal};
use perdure_harness::{encode, peak_resident_bytes, reset_peak_resident_bytes};

#[derive(Parser)]
enum Cli {
    Check(CheckArgs),
    Log(LogArgs),
}

/// Sixty megabytes: a flush, many small batches, a long transaction and a long value. Only the first batch was edited.
fn write_log(path: &Path) -> io::Result<()> {
    let (history, mut offset, mut file) = (HistoryId([7; 20]), LogOffset(0), File::create(path)?);
    let set = |len| encode(&["SET", "key", &"v".repeat(len)]);
    let transaction = [encode(&["MULTI"]), set(10_000).repeat(2000), encode(&["EXEC"])].concat();
    let (flush, small, long) = (encode(&["FLUSHALL"]), set(10_000), set(20_000_000));
    let mut line = Vec::new();
    Header { history, offset }.write(&mut line);
    for payload in [&small, &flush].into_iter().chain([&small; 2000]).chain([&transaction, &long, &small]) {
        let kind = if *payload == flush { BatchKind::Flush } else { BatchKind::Commands };
        let seal = Seal::new(payload, offset, 1, offset, kind);
        Seal { crc: seal.crc ^ u32::from(offset.0 == 0), ..seal }.write(history, &mut line);
        file.write_all(&std::mem::take(&mut line)).and_then(|()| file.write_all(payload))?;
        offset += seal.len;
    }
    Ok(())
}

fn run(line: &str, path: &Path) -> Status {
    let words = ["perdure"].into_iter().chain(line.split(' ')).map(Into::into).chain([path.as_os_str().to_owned()]);
    let status = match Cli::parse_from(words) {
        Cli::Check(args) => perdure_check::check(&args, &mut io::sink()),
        Cli::Log(args) => perdure_check::log(&args, &mut io::sink(), &mut io::sink()),
    };
    status.expect("the request is carried out")
}

#[test]
fn the_editors_and_the_printer_hold_little_of_a_log() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("appendonly.aof");
    write_log(&path).unwrap();
    let len = fs::metadata(&path).unwrap().len();
    // The program's own pages become resident on a small log.
    let small = directory.path().join("small.aof");
    fs::write(&small, encode(&["SET", "a", "1"])).unwrap();
    assert!(run("check", &small) == Status::Sound);
    for line in ["check --reseal --max-memory 1", "check --undo-flush --max-memory 1", "log --key none"] {
        let before = reset_peak_resident_bytes(std::process::id());
        let status = run(line, &path);
        let growth = peak_resident_bytes(std::process::id()) - before;
        println!("{line}: {growth} bytes");
        assert!(status == Status::Sound && growth < 12 << 20);
    }
    assert!(fs::metadata(&path).unwrap().len().abs_diff(len) < 100_000);
}
