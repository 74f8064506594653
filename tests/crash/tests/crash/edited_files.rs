//! Files that went through a text editor give the same result, or a message that names the cause.

use std::fs;
use std::path::{Path, PathBuf};

use perdure_crash_tests::{Files, increments, manifest_path};
use perdure_harness::{Reply, Server, encode};

use crate::setup::{get, logging_server};

/// The name of an edit, what it does, and the words of which a refusal must say one.
type Edit = (&'static str, fn(&str) -> String, &'static [&'static str]);

const BYTE_ORDER_MARK: Edit = ("byte-order mark", |text| format!("\u{feff}{text}"), &["byte-order mark"]);
const LINE_ENDS: &[&str] = &["line end", "newline", "CRLF", "editor"];

fn stopped_with_three_keys() -> Server {
    let mut server = logging_server().started();
    let mut client = server.client();
    ["SET a 1", "SET b 2", "SET c 3"].iter().for_each(|command| drop(client.run(command)));
    server.stop();
    server
}

fn last_increment(dir: &Path) -> PathBuf {
    increments(dir).pop().expect("the log has an increment")
}

fn edit(path: &Path, change: impl FnOnce(&str) -> String) {
    let before = fs::read_to_string(path).expect("the file is text");
    let after = change(&before);
    assert_ne!(before, after, "the edit changed nothing");
    fs::write(path, after).expect("the file is writable");
}

fn assert_harmless_or_named(file: fn(&Path) -> PathBuf, edits: &[Edit]) {
    for (name, change, causes) in edits {
        let mut server = stopped_with_three_keys();
        edit(&file(server.dir()), change);
        let before = Files::under(server.dir());
        if let Err(refusal) = server.try_start() {
            assert!(causes.iter().any(|cause| refusal.log.contains(cause)), "{name}: {}", refusal.log);
            before.assert_untouched(server.dir());
            continue;
        }
        server.client().run("SET d 4");
        server.crash_and_restart();
        assert_eq!(server.client().run("EXISTS a b c d"), Reply::Integer(4), "{name}");
    }
}

#[test]
fn a_manifest_that_went_through_an_editor() {
    assert_harmless_or_named(
        manifest_path,
        &[
            BYTE_ORDER_MARK,
            ("CRLF", |text| text.replace('\n', "\r\n"), LINE_ENDS),
            ("no last newline", |text| text.trim_end().to_owned(), LINE_ENDS),
            ("a blank line", |text| format!("{text}\n"), &["blank"]),
        ],
    );
}

#[test]
fn a_log_that_went_through_an_editor() {
    assert_harmless_or_named(
        last_increment,
        &[
            BYTE_ORDER_MARK,
            ("LF", |text| text.replace("\r\n", "\n"), LINE_ENDS),
            ("doubled CR", |text| text.replace('\n', "\r\n"), LINE_ENDS),
            ("an added newline", |text| format!("{text}\n"), LINE_ENDS),
            ("no last newline", |text| text.trim_end().to_owned(), LINE_ENDS),
        ],
    );
}

#[test]
fn a_flush_deleted_from_the_end_of_the_log_brings_the_data_back() {
    for (flush, stop) in [("FLUSHALL", Server::stop as fn(&mut Server)), ("FLUSHDB", Server::kill)] {
        let mut server = stopped_with_three_keys().with("save", "100000 1").started();
        server.client().pipeline([&["SET", "d", "4"][..], &[flush]]);
        stop(&mut server);
        edit(&last_increment(server.dir()), |text| text.replace(str::from_utf8(&encode(&[flush])).unwrap(), ""));
        server.start();
        server.client().run("SET e 5");
        server.crash_and_restart();
        assert_eq!(server.client().run("EXISTS a b c d e"), Reply::Integer(5), "{flush}");
    }
}

#[test]
fn a_command_added_by_hand_is_loaded() {
    let mut server = stopped_with_three_keys();
    edit(&last_increment(server.dir()), |text| format!("{text}#a note\r\n*2\r\n$4\r\nINCR\r\n$1\r\nc\r\n"));
    server.start();
    server.client().run("INCR c");
    server.crash_and_restart();
    assert_eq!(get(&server, "c").as_deref(), Some("5"));
}
