//! Readings of files that are cut, damaged, rewritten and very large.

use std::fs;

use perdure_formats::aof::{BatchKind, Header, HistoryId, Lineage};
use perdure_formats::resp::write_command;
use tempfile::TempDir;

use super::*;

const HISTORY: HistoryId = HistoryId([1; 20]);

/// A log that is written by hand.
struct Written {
    dir: TempDir,
    files: Vec<(LogOffset, Vec<u8>)>,
    end: LogOffset,
}

impl Written {
    fn new() -> Self {
        let mut written = Self { dir: TempDir::new().unwrap(), files: Vec::new(), end: LogOffset(0) };
        written.rotate();
        written
    }

    fn rotate(&mut self) {
        let mut bytes = Vec::new();
        Header { history: HISTORY, offset: self.end }.write(&mut bytes);
        self.files.push((self.end, bytes));
    }

    fn bytes(&mut self) -> &mut Vec<u8> {
        &mut self.files.last_mut().unwrap().1
    }

    /// Returns the offset after it.
    fn set(&mut self, value: &[u8]) -> LogOffset {
        let mut payload = Vec::new();
        write_command(&mut payload, &[b"SET", b"k", value]);
        Seal::new(&payload, self.end, 1, self.end, BatchKind::Commands).write(HISTORY, self.bytes());
        self.bytes().extend_from_slice(&payload);
        self.end += payload.len() as u64;
        self.end
    }

    fn log(&self, end: Option<LogOffset>) -> Log {
        let write = |(index, (offset, bytes)): (usize, &(LogOffset, Vec<u8>))| {
            let path = self.dir.path().join(index.to_string());
            fs::write(&path, bytes).unwrap();
            LogFile { path, offset: *offset }
        };
        let files = self.files.iter().enumerate().map(write).collect();
        Log { start: self.files[0].0, end, through: None, lineage: Lineage::root(HISTORY), files }
    }
}

/// Reads on for as long as the batches are full. Returns where each reading ended, and why the last did.
async fn read_all(log: &Log, mut from: LogOffset) -> (Vec<LogOffset>, Result<Ended, Error>) {
    let (mut ends, mut bookmark) = (Vec::new(), Bookmark::default());
    loop {
        match read(log, Batches::new(log.lineage.clone(), from), bookmark).await {
            Ok(reading) => {
                (from, bookmark) = (reading.batches.end(), reading.bookmark);
                ends.push(from);
                if reading.ended != Ended::Full {
                    return (ends, Ok(reading.ended));
                }
            }
            Err(error) => return (ends, Err(error)),
        }
    }
}

async fn ends(log: &Log, from: LogOffset) -> Vec<LogOffset> {
    let (ends, ended) = read_all(log, from).await;
    assert_eq!(ended.unwrap(), Ended::AtEnd);
    ends
}

#[tokio::test]
async fn it_reads_across_files_and_past_what_has_no_seal() {
    let mut written = Written::new();
    write_command(written.bytes(), &[&b"SELECT"[..], b"\r\n#S:"]);
    let first = written.set(b"\r\n#TS:1\r\n");
    written.bytes().extend_from_slice(b"#TS:5\r\n\r\n");
    written.set(b"b");
    written.rotate();
    written.rotate();
    let end = written.set(b"c");
    for from in [LogOffset(0), first, end] {
        assert_eq!(ends(&written.log(Some(end)), from).await, [end]);
        assert_eq!(ends(&written.log(None), from).await, [end]);
    }
}

#[tokio::test]
async fn a_batch_that_is_not_wholly_committed_or_written_waits() {
    let mut written = Written::new();
    let first = written.set(b"a");
    let whole = written.bytes().len();
    written.set(b"b");
    assert_eq!(ends(&written.log(Some(first + 3)), LogOffset(0)).await, [first]);
    while written.bytes().len() > whole {
        written.bytes().pop();
        assert_eq!(ends(&written.log(None), LogOffset(0)).await, [first]);
    }
}

#[tokio::test]
async fn a_large_batch_goes_alone() {
    let mut written = Written::new();
    let expected = [written.set(b"a"), written.set(&vec![7; LARGE_BYTES as usize]), written.set(b"b")];
    assert_eq!(ends(&written.log(Some(written.end)), LogOffset(0)).await, expected);
}

#[tokio::test]
async fn damage_stops_it_after_the_good_part_and_is_no_matter_once_passed() {
    let mut written = Written::new();
    let (good, bad) = (written.set(b"a"), written.set(b"b"));
    let value = written.bytes().len() - 3;
    written.bytes()[value] ^= 1;
    let end = written.set(b"c");
    let (read, ended) = read_all(&written.log(Some(end)), LogOffset(0)).await;
    assert_eq!(read, [good]);
    assert!(matches!(ended, Err(Error::Unshippable { offset, .. }) if offset == good), "{ended:?}");
    assert_eq!(ends(&written.log(Some(end)), bad).await, [end]);
}

#[tokio::test]
async fn a_gap_is_never_read_over() {
    let mut written = Written::new();
    let before = written.set(b"a");
    written.end += 100;
    written.rotate();
    written.set(b"b");
    for end in [Some(written.end), None] {
        let (read, ended) = read_all(&written.log(end), LogOffset(0)).await;
        assert_eq!(read, [before]);
        assert!(matches!(ended, Err(Error::Unshippable { .. })), "{ended:?}");
    }
    written.files.remove(0);
    assert!(matches!(read_all(&written.log(None), before).await.1, Err(Error::Unshippable { .. })));
}

#[tokio::test]
async fn what_a_later_server_wrote_is_not_taken_for_this_history() {
    let mut written = Written::new();
    let end = written.set(b"a");
    Mark { history: HistoryId([2; 20]), offset: end, term: 0, parent: Some(HISTORY) }.write(written.bytes());
    written.set(b"b");
    let (read, ended) = read_all(&written.log(None), LogOffset(0)).await;
    assert_eq!((read, ended.unwrap()), (vec![end], Ended::AtUnknownHistory));
}
