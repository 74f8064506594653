//! Long batches, transactions and values: a reader that streams them agrees with one that holds them.

use perdure_formats::aof::{BatchKind, Chunk, Reader, Start, Step, Verdict};
use perdure_formats::resp::write_command;
use perdure_harness::Random;

use crate::logs::{Log, encode};

/// The words of a command, its position, that of its batch, its time, and whether it is sealed.
type Seen = (Vec<Vec<u8>>, u64, u64, Option<u64>, bool);

fn command(line: &str, value: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let words = line.split(' ').map(|word| if word == "#" { value } else { word.as_bytes() });
    write_command(&mut bytes, &words.collect::<Vec<_>>());
    bytes
}

fn transaction(end: &str) -> Vec<u8> {
    [encode(&["MULTI"]), command("SET key #", &b"line\n".repeat(60)).repeat(4000), encode(&[end])].concat()
}

/// Joins cut values. Also returns the memory of the largest chunk.
fn read(file: &[u8], streams: bool) -> (Vec<Seen>, Verdict, usize) {
    let mut holding = Reader::new(file, Start::default());
    let mut streaming = Reader::reopening(file, Start::default(), |at| Ok(&file[at as usize..]));
    let (mut seen, mut chunk, mut largest, mut is_cut) = (Vec::<Seen>::new(), Chunk::default(), 0, false);
    loop {
        let step = if streams { streaming.read(&mut chunk) } else { holding.read(&mut chunk) };
        if let Step::End(verdict) = step.expect("memory can be read") {
            return (seen, *verdict, largest);
        }
        largest = largest.max(chunk.memory());
        for command in chunk.commands() {
            let words: Vec<_> = command.args().map(<[u8]>::to_vec).collect();
            match seen.last_mut().filter(|_| is_cut) {
                Some((first, ..)) => {
                    assert!(words.len() == 3 && words[0] == b"APPEND" && words[1] == first[1]);
                    first[2].extend(&words[2]);
                }
                None => {
                    let (position, batch) = (command.position(), command.batch_position());
                    seen.push((words, position, batch, command.time_ms(), command.is_sealed()));
                }
            }
            is_cut = command.is_cut();
        }
    }
}

/// Returns the verdict, and the memory of the streaming reader's largest chunk.
#[track_caller]
fn assert_agree(file: &[u8]) -> (Verdict, usize) {
    let ((held, expected, _), (streamed, verdict, largest)) = (read(file, false), read(file, true));
    assert_eq!(verdict, expected);
    assert!(streamed == held);
    (verdict, largest)
}

#[test]
fn long_records_come_in_small_chunks() {
    let value = Random::from_env().bytes(3_000_000);
    let lines = ["set k #", "APPEND k #", "SET k # KEEPTTL", "SET k # PXAT 5"];
    let records = lines.map(|line| command(line, &value));
    for record in records.iter().chain([&transaction("EXEC").repeat(3)]) {
        let among_others = [&encode(&["DEL a"])[..], record, &encode(&["DEL b"])].concat();
        let log = Log::new().payload(record, BatchKind::Commands).payload(&among_others, BatchKind::Commands);
        let (verdict, largest) = assert_agree(&log.raw(b"#TS:7\r\n").unsealed(record).batch(&["DEL c"]).bytes);
        assert!(matches!(verdict, Verdict::Clean(_)) && largest < 2 << 20, "{verdict:?}, {largest}");
    }
}

#[test]
fn a_value_is_cut_only_where_appends_do_the_same() {
    let value = vec![7; 2 << 20];
    for line in ["SET k # NX", "SET k # IFEQ x", "SET k # PXAT 5 XX", "SET # v", "RPUSH k #", "ECHO #"] {
        let file = Log::new().payload(&command(line, &value), BatchKind::Commands).bytes;
        assert!(assert_agree(&file).1 > value.len(), "{line}");
    }
}

#[test]
fn damage_to_a_long_record_has_the_same_verdict_and_yields_none_of_it() {
    let mut random = Random::from_env();
    let records = [transaction("EXEC"), transaction("DISCARD"), transaction("PING"), command("SET k #", &[7; 1 << 21])];
    for record in records {
        let start = Log::new().batch(&["DEL a"]).sync();
        let sealed = start.clone().payload(&record, BatchKind::Commands);
        for file in [sealed.bytes.clone(), sealed.close().bytes, start.unsealed(&record).bytes] {
            assert_agree(&file);
            let at = if random.below(2) == 0 { file.len() - 1 - random.below(9) } else { random.below(file.len()) };
            assert_agree(&file[..at]);
            assert_agree(&[&file[..at], &vec![0; file.len() - at]].concat());
            assert_agree(&[&file[..at], &[!file[at]], &file[at + 1..]].concat());
            let text = String::from_utf8(file).unwrap();
            assert_agree(text.replace("line\n", "line\r\n").as_bytes());
        }
    }
}

#[test]
fn a_batch_that_reads_differently_the_second_time_is_an_error() {
    let file = Log::new().set("k", &vec![7; 2 << 20]).bytes;
    let mut changed = file.clone();
    changed[1 << 20] = 8;
    let reader = Reader::reopening(&changed[..], Start::default(), |at| Ok(&file[at as usize..]));
    assert_eq!(reader.for_each(|_| {}).unwrap_err().to_string(), "the file changed while it was read");
}
