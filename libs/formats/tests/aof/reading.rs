//! Sound logs: what the reader yields and reports.

use std::io::{self, Read};

use perdure_formats::aof::{
    BatchKind, Cause, Chunk, Header, HistoryId, Line, LogOffset, Reader, Seal, Start, Step, may_hold_flush,
    write_timestamp,
};
use perdure_formats::resp::write_command;
use proptest::collection::vec;
use proptest::prelude::*;

use crate::logs::{FIRST_TIME_MS, HISTORY, Log, encode, load, load_from};

/// These bytes are in users' files. The checksums were computed with another implementation of CRC-32C.
#[test]
fn the_format_never_changes() {
    let log = Log::after(Vec::new(), HISTORY, 100).batch(&["SET a 1"]).batch(&["FLUSHALL"]);
    let expected = "#PERDURE 1 abababababababababababababababababababab 100 f0315b40\r\n\
                    #S:abababab 100 27 02691b6e 1800000000000 0 73a0b2e8\r\n\
                    *3\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n1\r\n\
                    #F:abababab 127 18 ffadadf6 1800000000001 27 454fa59c\r\n\
                    *1\r\n$8\r\nFLUSHALL\r\n";
    assert_eq!(String::from_utf8(log.bytes).unwrap(), expected);
}

#[test]
fn commands_come_with_their_positions_and_times() {
    let mut stamp = Vec::new();
    write_timestamp(&mut stamp, 77);
    let log = Log::new().raw(&stamp).batch(&["SET a 1", "DEL a"]).unsealed(&encode(&["DEL b"]));
    let log = log.raw(&stamp).unsealed(&encode(&["DEL c"]));
    let mut seen = Vec::new();
    let reader = Reader::new(log.bytes.as_slice(), Start::default());
    let verdict = reader.for_each(|command| {
        assert!(log.bytes[command.position() as usize..].starts_with(command.encoded()));
        assert_eq!(
            command.batch_position(),
            if command.is_sealed() { log.seals[0] as u64 } else { command.position() }
        );
        seen.push((command.encoded().to_vec(), command.time_ms()));
    });
    let times =
        [("SET a 1", Some(FIRST_TIME_MS)), ("DEL a", Some(FIRST_TIME_MS)), ("DEL b", None), ("DEL c", Some(77_000))];
    assert_eq!(seen, times.map(|(command, time)| (encode(&[command]), time)));
    let summary = verdict.unwrap().summary().clone();
    assert_eq!((summary.end_offset, summary.unsealed_commands, summary.sealed), (log.offset, 2, false));
}

#[test]
fn the_summary_says_where_the_unsynced_tail_starts() {
    let log = Log::after(Vec::new(), HISTORY, 500).batch(&["SET a 1"]).sync().batch(&["SET b 1"]).batch(&["SET c 1"]);
    let summary = load(&log.bytes).verdict.summary().clone();
    assert_eq!((summary.synced, summary.unsynced_position), (LogOffset(527), log.seals[1] as u64));
    assert_eq!((summary.end_offset, summary.end_position), (LogOffset(581), log.bytes.len() as u64));
    assert_eq!((summary.history, summary.sealed, summary.ends_with_flush), (Some(HISTORY), true, false));
    assert!(load(&log.batch(&["FLUSHALL"]).bytes).verdict.summary().ends_with_flush);
}

#[test]
fn reading_can_start_after_a_preamble_at_an_expected_offset() {
    let log = Log::after(b"REDIS....".to_vec(), HISTORY, 500).batch(&["SET a 1"]);
    let from = |offset| load_from(&log.bytes, Start { position: 9, offset: Some(LogOffset(offset)) });
    assert_eq!(from(500).clean(), ["SET a 1"]);
    assert_eq!(from(400).corrupt(), (9, Cause::Missing { expected: LogOffset(400), found: LogOffset(500) }));
    assert_eq!(from(600).corrupt(), (9, Cause::Repeated { expected: LogOffset(600), found: LogOffset(500) }));
}

#[test]
fn a_later_format_is_refused_by_name() {
    let body = "#PERDURE 2 anything at all ";
    let header =
        format!("{body}{:08x}\r\n", Seal::new(body.as_bytes(), LogOffset(0), 0, LogOffset(0), BatchKind::Commands).crc);
    for log in [header.clone().into_bytes(), Log::new().raw(header.as_bytes()).bytes] {
        let loaded = load(&log);
        assert_eq!(loaded.corrupt().1, Cause::LaterFormat { version: 2 });
        assert!(loaded.verdict.damage().unwrap().explain("f").contains("log format 2"));
    }
}

#[test]
fn a_sealed_batch_must_hold_whole_commands_and_transactions() {
    let log = Log::new().batch(&["MULTI", "SET a 1"]).batch(&["EXEC"]);
    assert_eq!(load(&log.bytes).corrupt(), (log.seals[0], Cause::UnfinishedTransaction));
    let loaded = load(&Log::new().payload(&encode(&["DEL a", "DEL b"])[..30], BatchKind::Commands).bytes);
    assert_eq!((loaded.corrupt().1, loaded.commands.len()), (Cause::NotACommand, 0));
}

/// Gives a few bytes at a time, is interrupted in between, and may fail at its end.
struct Trickle<'a> {
    rest: &'a [u8],
    calls: usize,
    fails: bool,
}

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.calls += 1;
        match self.calls % 3 {
            0 => Err(io::ErrorKind::Interrupted.into()),
            _ if self.fails && self.rest.is_empty() => Err(io::Error::other("bad sector")),
            _ => (&mut self.rest).take(4093).read(buffer),
        }
    }
}

#[test]
fn a_read_error_is_not_the_end_of_the_file() {
    let log = Log::new().batch(&["SET a 1"]);
    let input = Trickle { rest: &log.bytes[..log.bytes.len() - 3], calls: 0, fails: true };
    assert!(Reader::new(input, Start::default()).for_each(|_| {}).is_err());
}

#[test]
fn large_logs_come_in_bounded_chunks_that_another_thread_can_take() {
    let transaction = [&["MULTI"][..], &["INCR t"; 40_000], &["EXEC"]].concat();
    let log = (0..20_000).fold(Log::new(), |log, index| log.batch(&[&format!("SET {index} x")]));
    let log = log.set("big", &[7; 1 << 20]).unsealed(&encode(&transaction)).batch(&["DEL z"]);
    let mut reader = Reader::new(Trickle { rest: &log.bytes, calls: 0, fails: false }, Start::default());
    let (mut chunk, mut lens) = (Chunk::default(), Vec::new());
    while reader.read(&mut chunk).unwrap() == Step::Chunk {
        chunk = std::thread::spawn(move || chunk).join().unwrap();
        lens.push(chunk.len());
    }
    assert_eq!(lens.iter().sum::<usize>(), 20_000 + 1 + transaction.len() + 1);
    assert!(lens[..6].iter().all(|&len| len < 4000), "{lens:?}");
    assert!(lens.iter().any(|&len| len >= transaction.len()), "{lens:?}");
}

#[test]
fn a_record_may_straddle_a_chunk_boundary_anywhere() {
    for slack in 0..330 {
        let log = Log::new().set("pad", &vec![b'x'; (256 << 10) - 160 - slack]).raw(b"\r\n#TS:1\r\n");
        let log = log.batch(&["FLUSHALL"]).unsealed(&encode(&["MULTI", "DEL a"])).raw(b"#TS:2\r\n");
        let log = log.unsealed(&encode(&["EXEC"])).batch(&["DEL b"]);
        assert_eq!(load(&log.bytes).clean()[1..], ["FLUSHALL", "MULTI", "DEL a", "EXEC", "DEL b"]);
    }
}

#[test]
fn a_length_that_the_file_does_not_back_allocates_nothing() {
    let mut log = Log::new();
    Seal { len: u64::MAX, ..Seal::new(b"", log.offset, 0, log.offset, BatchKind::Commands) }
        .write(HISTORY, &mut log.bytes);
    let padding = vec![b'x'; 300 << 10];
    for file in [&log.bytes[..], b"*1\r\n$999999999999999999\r\n"] {
        assert_eq!(load(&[file, &padding].concat()).torn().1, Cause::Truncated);
    }
    assert_eq!(load(b"*999999999999999999\r\n$1\r\na\r\n").torn(), (0, Cause::Truncated));
}

#[test]
fn the_quick_search_sees_a_flush_at_any_distance_from_both_ends() {
    let set = |len| match len {
        0 => Vec::new(),
        _ => {
            let mut command = Vec::new();
            write_command(&mut command, &[&b"SET"[..], b"k", &b"flush".repeat(20)[1..len]]);
            command
        }
    };
    for (before, after) in (0..100).flat_map(|before| (0..100).map(move |after| (before, after))) {
        let (before, after) = (set(before), set(after));
        assert!(!may_hold_flush(&[&before[..], &after].concat()));
        for flush in [&b"*1\r\n$7\r\nflusHdb\r\n"[..], b"*1\r\n$8\r\nFlushAll\r\n"] {
            assert!(may_hold_flush(&[&before, flush, &after].concat()), "{} {}", before.len(), after.len());
        }
    }
}

proptest! {
    #[test]
    fn lines_come_back(id: [u8; 20], payload: Vec<u8>, offset: u64, time_ms: u64, synced: u64, is_flush: bool) {
        let (history, offset) = (HistoryId(id), LogOffset(offset));
        prop_assert_eq!(history.to_string().parse(), Ok(history));
        let kind = if is_flush { BatchKind::Flush } else { BatchKind::Commands };
        let (header, seal) = (Header { history, offset }, Seal::new(&payload, offset, time_ms, LogOffset(synced), kind));
        let (mut header_line, mut seal_line) = (Vec::new(), Vec::new());
        header.write(&mut header_line);
        seal.write(history, &mut seal_line);
        prop_assert_eq!(Line::parse(&header_line), Line::Header(header));
        prop_assert_eq!(Line::parse(&seal_line), Line::Seal { seal, tag: history.tag() });
    }

    #[test]
    fn any_commands_come_back(batches in vec((vec(vec(vec(any::<u8>(), 0..20), 2..5), 0..4), any::<bool>()), 0..8)) {
        let mut log = Log::new();
        for (commands, is_sealed) in &batches {
            let mut payload = Vec::new();
            for args in commands {
                write_command(&mut payload, &args.iter().map(Vec::as_slice).collect::<Vec<_>>());
            }
            log = if *is_sealed { log.payload(&payload, BatchKind::Commands) } else { log.unsealed(&payload) };
        }
        let mut read: Vec<Vec<Vec<u8>>> = Vec::new();
        let reader = Reader::new(log.bytes.as_slice(), Start::default());
        let verdict = reader.for_each(|command| read.push(command.args().map(<[u8]>::to_vec).collect())).unwrap();
        prop_assert_eq!((verdict.damage(), verdict.summary().end_offset), (None, log.offset));
        prop_assert_eq!(read, batches.into_iter().flat_map(|(commands, _)| commands).collect::<Vec<_>>());
    }

    #[test]
    fn the_part_before_any_damage_is_clean(noise in "(\\*[12]\r\n|\\$1\r\na\r\n|\\*1\r\n\\$5\r\nMULTI\r\n|#|#S:|\r|\n|\0|x){0,12}") {
        let loaded = load(noise.as_bytes());
        prop_assert_eq!(load(&noise.as_bytes()[..loaded.verdict.summary().end_position as usize]).clean(), loaded.commands);
    }
}
