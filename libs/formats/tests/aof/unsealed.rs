//! Commands without seals: Redis's files, and what Redis or a user added to ours.

use perdure_formats::aof::{Cause, LogOffset};

use crate::logs::{HISTORY, Log, encode, load, recover, replace};

const THREE: [&str; 3] = ["SET a 1", "SET b 2", "SET c hello"];

/// The same commands in a file of Redis's, and added to one of ours.
fn files(commands: &[&str]) -> [Vec<u8>; 2] {
    [encode(commands), Log::new().close().unsealed(&encode(commands)).bytes]
}

#[test]
fn zeros_after_the_last_command_are_a_torn_tail() {
    for file in files(&THREE) {
        for zeros in [1, 12, 595, 4096, 600_000] {
            let loaded = load(&[&file[..], &vec![0; zeros]].concat());
            assert_eq!(loaded.torn(), (file.len(), Cause::ZeroFilled));
            assert_eq!(loaded.commands, THREE);
        }
    }
}

#[test]
fn zeros_that_begin_inside_the_last_command_never_yield_it() {
    for file in files(&THREE) {
        let last = encode(&THREE[2..]).len();
        for (zeroed, extra) in (1..=last).flat_map(|zeroed| [(zeroed, 0), (zeroed, 100)]) {
            let loaded = load(&[&file[..file.len() - zeroed], &vec![0; zeroed + extra]].concat());
            assert_eq!(loaded.torn().0, file.len() - last);
            assert_eq!(loaded.commands, THREE[..2]);
        }
    }
}

#[test]
fn a_transaction_cut_at_any_byte_is_dropped_whole_and_does_not_swallow_later_writes() {
    let file = [b"#TS:1\r\n", &encode(&["SET a 1", "MULTI"])[..], b"#TS:2\r\n", &encode(&["SET b 1", "EXEC"])].concat();
    for (len, zeros) in (0..=file.len()).flat_map(|len| [(len, 0), (len, 40), (len, 2000)]) {
        let expected: &[&str] = match len {
            ..34 => &["SET c 1"],
            _ if len < file.len() => &["SET a 1", "SET c 1"],
            _ => &["SET a 1", "MULTI", "SET b 1", "EXEC", "SET c 1"],
        };
        let cut = [&file[..len], &vec![0; zeros]].concat();
        assert_eq!(load(&recover(&cut).batch(&["SET c 1"]).bytes).clean(), expected, "{len} + {zeros}");
    }
}

#[test]
fn other_garbage_is_corruption() {
    for file in files(&THREE) {
        for garbage in [&b"hello\r\n"[..], b"\0\0\0x", b"*0\r\n", b"*-1\r\n", b"*1\r\n$1\r\nab\r\n", b"#\x01\x02\r\n"] {
            let loaded = load(&[&file[..], garbage].concat());
            assert_eq!(loaded.corrupt(), (file.len(), Cause::NotACommand), "{garbage:?}");
        }
        assert_eq!(load(&replace(&file, b"a\r\n", b"axx")).corrupt().1, Cause::NotACommand);
        assert_eq!(load(&replace(&file, b"$1\r\nb", b"\0\0\0\0\0")).corrupt().1, Cause::NotACommand);
    }
    assert_eq!(load(b"not a log at all").corrupt(), (0, Cause::NotACommand));
}

#[test]
fn comments_are_skipped_up_to_the_length_that_redis_skips() {
    let with_comment = |comment: &str| load(&[comment.as_bytes(), &encode(&THREE)].concat());
    for comment in ["#\r\n", "# fixed on 20261221\n", "#TS:12\r\n", "# é\r\n", &format!("#{}\r\n", "x".repeat(1020))] {
        assert_eq!(with_comment(comment).clean(), THREE);
    }
    assert_eq!(with_comment(&format!("#{}\r\n", "x".repeat(1021))).corrupt().0, 0);
}

#[test]
fn a_discarded_transaction_is_not_yielded() {
    assert_eq!(load(&encode(&["MULTI", "SET a 1", "DISCARD", "SET b 1"])).clean(), ["SET b 1"]);
}

#[test]
fn a_file_can_pass_between_redis_and_perdure() {
    let log = recover(&encode(&["SET a 1"])).batch(&["SET b 1"]).close().unsealed(&encode(&["SET c 1"]));
    let log = recover(&log.bytes).batch(&["SET d 1"]).close();
    let loaded = load(&log.bytes);
    assert_eq!(loaded.verdict.summary().end_offset, LogOffset(4 * 27));
    assert_eq!(loaded.clean(), ["SET a 1", "SET b 1", "SET c 1", "SET d 1"]);
}

#[test]
fn damage_in_a_part_that_perdure_has_appended_to_is_never_a_torn_tail() {
    let log = recover(&encode(&THREE)).batch(&["SET d 1"]).close();
    // The value now seems to run past the end of the file.
    assert_eq!(load(&replace(&log.bytes, b"$5\r\nhello", b"$9999\r\nhe")).corrupt().0, 54);
    let open = Log::after(encode(&["MULTI", "SET a 1"]), HISTORY, 42).batch(&["SET d 1"]);
    assert_eq!(load(&open.bytes).corrupt(), (0, Cause::UnfinishedTransaction));
}

#[test]
fn a_cut_value_that_holds_a_sealed_log_is_a_torn_tail() {
    let inner = Log::new().batch(&["SET x 1"]).sync().batch(&["SET y 1"]).close();
    let file =
        encode(&["SET a 1", &format!("SET copy {}", String::from_utf8_lossy(&inner.bytes).replace(' ', "\x01"))]);
    let file = replace(&file, b"\x01", b" ");
    for len in 28..file.len() {
        assert_eq!(load(&file[..len]).torn(), (27, Cause::Truncated));
    }
}
