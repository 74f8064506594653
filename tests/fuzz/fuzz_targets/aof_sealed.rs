//! A well-sealed log and then damage, because a fuzzer cannot guess the checksums that lead past a seal.

#![no_main]

use arbitrary::Arbitrary;
use perdure_formats::aof::{BatchKind, Header, HistoryId, LogOffset, Seal, Verdict, write_timestamp};
use perdure_formats::resp::write_command;
use perdure_fuzz::{Command, check_log};

#[derive(Arbitrary, Debug)]
enum Batch<'a> {
    Writes(Vec<&'a [u8]>),
    Transaction(Vec<&'a [u8]>),
    Flush,
}

#[derive(Arbitrary, Debug)]
struct Step<'a> {
    batch: Batch<'a>,
    after_sync: bool,
    with_timestamp: bool,
}

/// Replaces `len` bytes, which covers cuts, holes, insertions and overwrites.
#[derive(Arbitrary, Debug)]
struct Edit<'a> {
    at: u16,
    len: u16,
    bytes: &'a [u8],
}

impl Batch<'_> {
    fn commands(&self) -> Vec<Command> {
        let set = |value: &&[u8]| vec![b"SET".to_vec(), b"key".to_vec(), value.to_vec()];
        let word = |name: &str| vec![vec![name.as_bytes().to_vec()]];
        match self {
            Self::Writes(values) => values.iter().map(set).collect(),
            Self::Transaction(values) => [word("MULTI"), values.iter().map(set).collect(), word("EXEC")].concat(),
            Self::Flush => word("FLUSHALL"),
        }
    }
}

fn write_log(steps: &[Step<'_>]) -> Vec<u8> {
    let (history, mut offset, mut synced) = (HistoryId([7; 20]), LogOffset(100), LogOffset(100));
    let mut file = Vec::new();
    Header { history, offset }.write(&mut file);
    for step in steps {
        let mut payload = Vec::new();
        for command in step.batch.commands() {
            write_command(&mut payload, &Vec::from_iter(command.iter().map(Vec::as_slice)));
        }
        if step.after_sync {
            synced = offset;
        }
        if step.with_timestamp {
            write_timestamp(&mut file, 1);
        }
        let kind = if matches!(step.batch, Batch::Flush) { BatchKind::Flush } else { BatchKind::Commands };
        Seal::new(&payload, offset, 1000, synced, kind).write(history, &mut file);
        offset += payload.len() as u64;
        file.append(&mut payload);
    }
    file
}

libfuzzer_sys::fuzz_target!(|input: ([Option<Edit<'_>>; 2], u16, Vec<Step<'_>>)| {
    let (edits, cut, steps) = input;
    let written: Vec<Command> = steps.iter().flat_map(|step| step.batch.commands()).collect();
    let mut file = write_log(&steps);

    let (commands, verdict) = check_log(&file);
    assert!(matches!(verdict, Verdict::Clean(_)), "{verdict:?}");
    assert_eq!(commands, written);

    let (commands, verdict) = check_log(&file[..usize::from(cut) % file.len()]);
    assert!(!matches!(verdict, Verdict::Corrupt(..)), "a crash can leave any cut, yet {verdict:?}");
    assert!(written.starts_with(&commands));

    for Edit { at, len, bytes } in edits.into_iter().flatten() {
        let at = usize::from(at) % (file.len() + 1);
        file.splice(at..file.len().min(at + usize::from(len)), bytes.iter().copied());
        check_log(&file);
    }
});
