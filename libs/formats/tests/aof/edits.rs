//! Logs that went through a text editor.

use perdure_formats::aof::{Cause, LogOffset, Start, restore_command};
use perdure_harness::Encoding;

use crate::logs::{HISTORY, Log, encode, load, load_from, recover, replace};

/// The file without its flush, deleted in each way that a user might.
fn without_flush(log: &Log, seal: usize, flush: &str) -> Vec<Vec<u8>> {
    let end = log.seals.get(seal + 1).copied().unwrap_or(log.bytes.len());
    let starts = [end - encode(&[flush]).len(), log.seals[seal]];
    let left_behind: [&[u8]; 3] = [b"", b"\n", b"\r\n"];
    starts
        .iter()
        .flat_map(|&start| left_behind.map(|blank| [&log.bytes[..start], blank, &log.bytes[end..]].concat()))
        .collect()
}

#[test]
fn a_flush_deleted_from_the_end_stays_deleted() {
    for flush in ["FLUSHALL", "FLUSHDB", "FLUSHALL ASYNC"] {
        for file in without_flush(&Log::new().batch(&["SET a 1"]).sync().batch(&[flush]), 1, flush) {
            assert!(!load(&file).verdict.summary().ends_with_flush);
            assert_eq!(load(&file).clean(), ["SET a 1"]);
            assert_eq!(load(&recover(&file).batch(&["SET b 1"]).close().bytes).clean(), ["SET a 1", "SET b 1"]);
            assert_eq!(load(&[file, encode(&["SELECT 0"])].concat()).clean(), ["SET a 1", "SELECT 0"]);
        }
    }
}

#[test]
fn a_flush_can_be_deleted_after_more_was_appended() {
    for flush in ["FLUSHALL", "FLUSHDB"] {
        let log = Log::new().batch(&["SET a 1"]).batch(&[flush]).sync().batch(&["SET b 1"]).close();
        for file in without_flush(&log, 1, flush) {
            let loaded = load(&file);
            assert_eq!(
                (loaded.verdict.summary().end_offset, loaded.verdict.summary().deleted_flushes),
                (log.offset, 1)
            );
            assert_eq!(loaded.clean(), ["SET a 1", "SET b 1"]);
        }
    }
}

#[test]
fn a_flush_can_be_deleted_after_the_next_file_was_begun() {
    let first = Log::new().batch(&["SET a 1"]).batch(&["FLUSHALL"]);
    let second = Log::after(Vec::new(), HISTORY, first.offset.0).batch(&["SET b 1"]);
    for file in without_flush(&first, 1, "FLUSHALL") {
        let offset = Some(load(&file).verdict.summary().end_offset);
        assert_eq!(load_from(&second.bytes, Start { position: 0, offset }).clean(), ["SET b 1"]);
    }
}

#[test]
fn blank_lines_at_the_end_are_measured() {
    let log = Log::new().raw(b"\n").batch(&["SET a 1"]);
    assert_eq!(load(&log.bytes).verdict.summary().trailing_blank_len, 0);
    assert_eq!(load(&log.raw(b"\r\n\n").bytes).verdict.summary().trailing_blank_len, 3);
}

#[test]
fn commands_can_be_inserted_between_batches() {
    let log = Log::new().batch(&["SET a 1"]).raw(&encode(&["SET x 1"])).batch(&["SET b 1"]).close();
    let loaded = load(&log.bytes);
    assert_eq!(loaded.verdict.summary().end_offset, LogOffset(54));
    assert_eq!(loaded.clean(), ["SET a 1", "SET x 1", "SET b 1"]);
}

#[test]
fn other_edits_of_synced_data_are_refused() {
    let log = Log::new().batch(&["SET a hello", "DEL a"]).batch(&["DEL b"]).close();
    let edits = [
        replace(&log.bytes, b"$5\r\nhello", b"$2\r\nhi"),
        replace(&log.bytes, b"$5\r\nhello", b"$8\r\nhello!!!"),
        replace(&log.bytes, &encode(&["DEL a"]), b""),
        replace(&log.bytes, &encode(&["DEL b"]), b""),
        [&log.bytes[..log.seals[1]], &log.bytes[log.seals[2]..]].concat(),
        [&log.bytes[..log.seals[2]], b"*2\r\n$3\r\nDEL\r\n$1\r\ntypo\r\n", &log.bytes[log.seals[2]..]].concat(),
    ];
    for file in edits {
        assert!(load(&file).corrupt().0 >= log.seals[0]);
    }
}

#[test]
fn converted_line_endings_and_encodings_are_named_and_never_cut() {
    let commands = encode(&["SET a 1", "SET b 2"]);
    let sealed = Log::new().batch(&["SET a 1", "SET b 2"]).bytes;
    for file in [sealed, Log::new().bytes, [b"#TS:1\r\n", &commands[..]].concat(), commands] {
        for ending in [&b"\n"[..], b"\r\r\n"] {
            assert_eq!(load(&replace(&file, b"\r\n", ending)).corrupt().1, Cause::LineEndings, "{ending:?}");
        }
        let utf16 = [false, true]
            .into_iter()
            .flat_map(|big_endian| [false, true].map(|bom| Encoding::Utf16 { big_endian, bom }));
        for encoding in utf16.chain([Encoding::Utf8 { bom: true }]) {
            assert_eq!(load(&encoding.encode(&file)).corrupt(), (0, Cause::ByteOrderMark), "{encoding:?}");
        }
    }
}

#[test]
fn lone_carriage_returns_are_named() {
    for file in
        [Log::new().batch(&["SET a 1"]).bytes, encode(&["SET a 1"]), [b"#TS:1\r\n", &encode(&["DEL a"])[..]].concat()]
    {
        assert_eq!(load(&replace(&file, b"\r\n", b"\r")).corrupt().1, Cause::LineEndings);
    }
}

#[test]
fn a_newline_converted_inside_a_value_is_named() {
    for file in [Log::new().batch(&["DEL a", "SET a x\ny\nz"]).bytes, encode(&["SET a x\ny\nz", "DEL a"])] {
        assert_eq!(load(&replace(&file, b"x\ny\nz", b"x\r\ny\r\nz")).corrupt().1, Cause::LineEndings);
    }
}

#[test]
fn commands_typed_with_the_wrong_line_endings_are_named() {
    let log = Log::new().batch(&["SET a 1"]).close().raw(b"*2\n$3\nDEL\n$1\na\n");
    assert_eq!(load(&log.bytes).corrupt().1, Cause::LineEndings);
}

#[test]
fn a_conversion_can_be_undone_in_values_too() {
    let original = encode(&["MSET a x\r\ny b x\ny c "]);
    for converted in
        [replace(&original, b"\r\n", b"\n"), replace(&original, b"\n", b"\r\n"), replace(&original, b"x\n", b"x\r\n")]
    {
        let mut restored = Vec::new();
        assert_eq!(restore_command(&converted, 0, &mut restored), Some(converted.len()));
        assert_eq!(restored, original);
    }
}
