//! Sealed logs after a power cut or on a bad disk.

use perdure_formats::aof::{Cause, HistoryId, LogOffset, Start, Verdict};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::logs::{HISTORY, Log, load, load_from, recover, replace};

const BATCHES: [&[&str]; 5] =
    [&["SELECT 0", "SET a 1"], &["MULTI", "SET b 1", "EXEC"], &["FLUSHALL"], &[], &["SET c hello", "DEL a"]];

fn sample(offset: u64) -> Log {
    BATCHES.iter().fold(Log::after(Vec::new(), HISTORY, offset), |log, batch| log.batch(batch))
}

/// The commands of the batches that end at or before `position`, and where the next line starts.
fn whole_before(log: &Log, position: usize) -> (Vec<&'static str>, usize) {
    let begun = log.seals.iter().take_while(|&&seal| seal <= position).count();
    let whole = if position == log.bytes.len() { BATCHES.len() } else { begun.saturating_sub(1) };
    (BATCHES[..whole].concat(), begun.checked_sub(1).map_or(0, |last| log.seals[last]))
}

/// Each bit flipped, and each byte that means something to the parser.
fn substitutes(byte: u8) -> impl Iterator<Item = u8> {
    (0..8).map(move |bit| byte ^ (1 << bit)).chain(*b"\0\r\n#*$ 09T").filter(move |&other| other != byte)
}

#[test]
fn a_log_cut_at_any_byte_keeps_whole_batches_and_takes_more() {
    let log = sample(0);
    for len in 0..=log.bytes.len() {
        for zeros in [0, 1, 600] {
            let file = [&log.bytes[..len], &vec![0; zeros]].concat();
            let expected = [whole_before(&log, len).0, vec!["SET d 1"]].concat();
            assert_eq!(load(&recover(&file).batch(&["SET d 1"]).close().bytes).clean(), expected, "{len} + {zeros}");
        }
    }
}

#[test]
fn any_changed_byte_of_synced_data_is_corruption() {
    let log = sample(1000).close();
    for position in 0..log.seals[BATCHES.len()] {
        for substitute in substitutes(log.bytes[position]) {
            let mut file = log.bytes.clone();
            file[position] = substitute;
            let loaded = load(&file);
            let (expected, start) = whole_before(&log, position);
            assert!(matches!(loaded.verdict, Verdict::Corrupt(..)), "{position} {substitute}: {:?}", loaded.verdict);
            assert!((start..=position + 4).contains(&loaded.corrupt().0), "{position} {substitute}");
            assert_eq!(loaded.commands, expected, "{position} {substitute}");
        }
    }
}

#[test]
fn any_changed_byte_of_unsynced_data_is_a_torn_tail() {
    let log = sample(1000);
    for position in 0..log.bytes.len() {
        for substitute in substitutes(log.bytes[position]) {
            let mut file = log.bytes.clone();
            file[position] = substitute;
            let loaded = load(&file);
            assert!(matches!(loaded.verdict, Verdict::TornTail(..)), "{position} {substitute}: {:?}", loaded.verdict);
            assert_eq!(loaded.commands, whole_before(&log, position).0, "{position} {substitute}");
            assert_eq!(load(&file[..loaded.torn().0]).clean(), loaded.commands);
        }
    }
}

#[test]
fn the_message_names_file_offset_last_command_and_way_out_but_no_value() {
    let log = Log::new().batch(&["SET a secret"]).batch(&["SET b hello"]).close();
    let loaded = load(&replace(&log.bytes, b"hello", b"jello"));
    assert_eq!(loaded.corrupt(), (log.seals[1], Cause::ChecksumMismatch));
    let message = loaded.verdict.damage().unwrap().explain("my.aof");
    for part in [&format!("offset {}", log.seals[1]), "SET a", "perdure check --fix my.aof", "--reseal my.aof"] {
        assert!(message.contains(part), "{message}");
    }
    assert!(!message.contains("secret"), "{message}");
}

#[test]
fn a_seal_far_behind_the_damage_is_found_wherever_it_lies() {
    for slack in (0..200).step_by(7) {
        let log = Log::new().set("a", &vec![b'#'; (256 << 10) - slack]).close();
        let mut file = log.bytes.clone();
        file[log.seals[0]..][..100].fill(0);
        assert_eq!(load(&file).corrupt().0, log.seals[0]);
    }
}

#[test]
fn a_missing_or_repeated_batch_shows_in_the_offsets() {
    let log = Log::new().batch(&["SET a 1"]).batch(&["INCR b"]).batch(&["SET c 1"]).close();
    let (second, third) = (log.seals[1], log.seals[2]);
    let missing = load(&[&log.bytes[..second], &log.bytes[third..]].concat());
    assert_eq!(missing.corrupt(), (second, Cause::Missing { expected: LogOffset(27), found: LogOffset(48) }));
    let repeated = load(&[&log.bytes[..third], &log.bytes[second..]].concat());
    assert_eq!(repeated.corrupt(), (third, Cause::Repeated { expected: LogOffset(48), found: LogOffset(27) }));
    assert_eq!(repeated.commands, ["SET a 1", "INCR b"]);
}

#[test]
fn garbage_that_reads_as_a_comment_is_not_a_deleted_flush() {
    let log = sample(0).close();
    let file = replace(&log.bytes, b"*1\r\n$8\r\nFLUSH", b"#random text ");
    assert_eq!(load(&file).corrupt(), (log.seals[2], Cause::ChecksumMismatch));
}

#[test]
fn garbage_that_makes_a_comment_of_a_seal_is_torn_with_its_batch_unless_that_was_synced() {
    let open = Log::new().batch(&["SET a 1"]).sync().batch(&["SET b 2"]);
    let garbled = |log: &Log| {
        let (mut file, seal) = (replace(&log.bytes, b"$1\r\nb", b"\0\0\0\0b"), log.seals[1]);
        let len = file[seal..].iter().position(|&byte| byte == b'\r').unwrap();
        file[seal + 1..seal + len].fill(0x80);
        load(&file)
    };
    assert!(matches!(garbled(&open).verdict, Verdict::TornTail(..)));
    assert_eq!(garbled(&open).commands, ["SET a 1"]);
    assert_eq!(garbled(&open.close()).corrupt().1, Cause::NotACommand);
}

#[test]
fn stale_blocks_of_another_log_are_not_loaded() {
    let stale = Log::after(Vec::new(), HistoryId([1; 20]), 0).batch(&["SET old 1"]).close();
    let loaded = load(&Log::new().raw(&stale.bytes[stale.seals[0]..]).bytes);
    assert_eq!((loaded.torn().1, loaded.commands.len()), (Cause::ForeignSeal, 0));
}

#[test]
fn a_log_stored_in_a_value_does_not_turn_a_torn_tail_into_corruption() {
    let own = Log::new().batch(&["SET a 1"]).close();
    let longer = |history| (0..9).fold(Log::after(Vec::new(), history, 0), |log, _| log.batch(&["INCR n"]).sync());
    for (value, survives_a_lost_seal) in
        [(longer(HistoryId([1; 20])).bytes, true), (own.bytes.clone(), true), (longer(HISTORY).bytes, false)]
    {
        let log = own.clone().set("copy", &value).set("again", &own.bytes);
        assert_eq!(load(&log.bytes).clean().len(), 3);
        let (start, end) = (log.seals[2], log.seals[3]);
        for position in start + 1..end {
            assert_eq!(load(&log.bytes[..position]).torn().0, start);
            if survives_a_lost_seal {
                let mut holed = log.bytes.clone();
                holed[start..position].fill(0);
                assert_eq!(load(&holed).torn().0, start);
            }
        }
    }
}

#[test]
fn a_lost_header_is_torn_only_if_nothing_behind_it_was_synced() {
    let (open, closed) = (sample(1000), sample(1000).close());
    let holed = |log: &Log, len: usize| [&vec![0; len], &log.bytes[len..]].concat();
    let known = Start { position: 0, offset: Some(LogOffset(1000)) };
    for len in [1, open.seals[0], open.seals[1], open.seals[4]] {
        assert_eq!(load_from(&holed(&open, len), known).torn().0, 0);
        assert_eq!(load_from(&holed(&closed, len), known).corrupt().0, 0);
        assert_eq!(load(&holed(&closed, len)).corrupt().0, 0);
    }
    assert_eq!(load(&holed(&closed, closed.seals[5])).corrupt().0, 0);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2000))]

    #[test]
    fn whatever_happens_to_unsynced_bytes_leaves_a_prefix_with_all_that_was_synced(
        synced in 0..=BATCHES.len(),
        faults in vec((any::<prop::sample::Index>(), vec(any::<u8>(), 4..90), any::<bool>()), 0..4),
        len: prop::sample::Index,
    ) {
        let mut log = Log::new();
        for (index, batch) in BATCHES.iter().chain(&BATCHES).enumerate() {
            log = if index < synced { log.batch(batch).sync() } else { log.batch(batch) };
        }
        let safe = log.seals[synced];
        let mut tail = log.bytes.split_off(safe);
        for (start, garbage, is_hole) in faults {
            let start = start.index(tail.len());
            tail[start..].iter_mut().zip(garbage).for_each(|(byte, junk)| *byte = if is_hole { 0 } else { junk });
        }
        tail.truncate(len.index(tail.len() + 1));
        let commands = load(&recover(&log.raw(&tail).bytes).close().bytes).clean();
        prop_assert!(commands.len() >= BATCHES[..synced].concat().len());
        prop_assert!((0..=10).any(|whole| [BATCHES, BATCHES].concat()[..whole].concat() == commands));
    }
}
