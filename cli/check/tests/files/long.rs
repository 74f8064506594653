//! Files, batches and values that are longer than what the editors and the printer hold at a time.

use perdure_check::Status;
use perdure_harness::Encoding;

use crate::directory::{Directory, FIRST, assert_says, commands};

/// Commands of two megabytes in all.
fn many() -> String {
    (0..200).map(|index| format!("SET k{index} {}", "v".repeat(10_000))).collect::<Vec<_>>().join("; ")
}

#[test]
fn a_flush_is_taken_out_of_a_long_transaction() {
    let batch = format!("MULTI; {0}; FLUSHALL; {0}; EXEC", many());
    let directory = Directory::with(&[&["SET a 1", &batch, &many(), "SET b 1", ""]]);
    let expected = directory.logged().replace("FLUSHALL; ", "");
    directory.expect("check --undo-flush", Status::Sound);
    assert!(directory.logged() == expected);
}

#[test]
fn long_batches_are_resealed_whether_they_were_edited_or_not() {
    let edited = format!("{}; SET a hello", many());
    let directory = Directory::with(&[&[&many(), &edited, &many(), &many()]]);
    directory.shorten(FIRST, 5);
    directory.edit(FIRST, commands("SET a hello"), commands("SET a hi"));
    assert_says(&directory.expect("check --reseal", Status::Sound), &["changed commands", "a torn tail of 200"]);
    assert!(directory.logged() == format!("{0}; {0}; SET a hi; {0}", many()));
}

#[test]
fn an_editors_conversion_of_a_long_file_is_undone_exactly() {
    let batches: Vec<_> =
        (0..300).map(|index| format!("SET k a\r\nb{}", "😀xy".repeat(index + index / 299 * 60_000))).collect();
    let fresh = || Directory::with(&[&batches.iter().map(String::as_str).chain([""]).collect::<Vec<_>>()]);
    let original = fresh().read(FIRST);
    let conversions: [fn(&Directory); 3] = [
        |directory| directory.edit(FIRST, "\r\n", "\n"),
        |directory| directory.edit(FIRST, "\n", "\r\n"),
        |directory| {
            directory.write(FIRST, Encoding::Utf16 { big_endian: true, bom: true }.encode(&directory.read(FIRST)))
        },
    ];
    for convert in conversions {
        let directory = fresh();
        convert(&directory);
        directory.expect("check --reseal", Status::Sound);
        assert!(directory.read(FIRST) == original);
    }
}

#[test]
fn a_long_value_is_printed_as_one_word_of_its_command() {
    let value = "a\n".repeat(1 << 20);
    let directory = Directory::with(&[&[&format!("SET other {value}; SET k {value} PXAT 5; DEL k")]]);
    let (start, escaped) = ("2027-01-15T08:00:01.000Z db0", value.escape_default());
    let expected = format!("{start} SET k \"{escaped}\" PXAT 5\n{start} DEL k\n");
    assert!(directory.expect("log --key k", Status::Sound) == expected);
}
