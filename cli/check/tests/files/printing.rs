//! `perdure log`.

use perdure_check::Status;

use crate::directory::{Directory, FIRST, SECOND, assert_says, commands, run};

#[test]
fn each_command_is_one_line_with_its_time_and_database() {
    let directory = Directory::with(&[&["SELECT 3; SET a \x1b[0m\n"], &["DEL a"]]);
    directory.append(SECOND, commands("DEL b"));
    let expected =
        "2027-01-15T08:00:01.000Z db3 SET a \"\\x1b[0m\\n\"\n2027-01-15T08:00:02.000Z db0 DEL a\n- db0 DEL b\n";
    assert_eq!(directory.expect("log", Status::Sound), expected);
    let (_, one_file) = run("log --positions", &directory.path(FIRST)).unwrap();
    assert_eq!(one_file, format!("appendonly.aof.1.incr.aof:139 {}\n", expected.lines().next().unwrap()));
}

#[test]
fn a_key_pattern_matches_keys_wherever_they_stand_and_never_values() {
    let batch = "SET user:1 x; SET x user:1; MULTI; MSET y 1 user:2 1; EXEC; XGROUP CREATE user:3 g 0; DEL z";
    let directory = Directory::with(&[&[batch, "FLUSHDB"]]);
    let output = directory.expect("log --key user:* --key [z]", Status::Sound);
    let printed: Vec<_> = output.lines().map(|line| &line[29..]).collect();
    assert_eq!(printed, ["SET user:1 x", "MSET y 1 user:2 1", "XGROUP CREATE user:3 g 0", "DEL z", "FLUSHDB"]);
}

#[test]
fn a_time_range_includes_both_ends_and_owns_up_to_what_it_cannot_place() {
    let directory = Directory::with(&[&["DEL a", "DEL b", "DEL c", "DEL d"]]);
    directory.append(FIRST, commands("DEL e"));
    assert_eq!(
        directory.expect("log --since 1800000002 --until 2027-01-15T08:00:03Z", Status::Sound),
        "2027-01-15T08:00:02.000Z db0 DEL b\n2027-01-15T08:00:03.000Z db0 DEL c\nleft out 1 command of unknown time\n"
    );
}

#[test]
fn printing_stops_at_damage_and_says_so() {
    let directory = Directory::with(&[&["DEL a", "DEL hello", "DEL b"], &["DEL c"]]);
    directory.edit(FIRST, "hello", "jello");
    let output = directory.expect("log", Status::Damaged);
    assert_says(&output, &["db0 DEL a\nstopped at damage", FIRST, "checksum"]);
    assert_eq!(output.lines().count(), 2);
}
