//! Marks, the lineage that they make, and splitting a growing file into frames.

use perdure_formats::aof::{Frame, HistoryId, Line, Lineage, LogOffset, Mark, NoFrame, Reader, Start, Summary};

use crate::logs::{HISTORY, Log, encode};

fn id(number: u8) -> HistoryId {
    HistoryId([number; 20])
}

fn mark(number: u8, offset: u64, parent: u8) -> Mark {
    Mark { history: id(number), offset: LogOffset(offset), term: 7, parent: (parent > 0).then(|| id(parent)) }
}

fn lineage(marks: &[Mark]) -> Lineage {
    let mut lineage = Lineage::from(marks[0]);
    marks.iter().for_each(|&mark| lineage.apply(mark));
    lineage
}

fn line(mark: Mark) -> Vec<u8> {
    let mut bytes = Vec::new();
    mark.write(&mut bytes);
    bytes
}

fn summary(log: &Log) -> Summary {
    let verdict = Reader::new(&log.bytes[..], Start::default()).for_each(|_| {}).expect("a slice can be read");
    assert_eq!(verdict.damage(), None);
    verdict.summary().clone()
}

#[test]
fn no_changed_byte_turns_a_mark_into_a_comment_or_another_mark() {
    let bytes = line(mark(2, 100, 1));
    assert_eq!(Line::parse(&bytes), Line::Mark(mark(2, 100, 1)));
    for index in 1..bytes.len() {
        let mut changed = bytes.clone();
        changed[index] ^= 1;
        assert_eq!(Line::parse(&changed), Line::Damaged, "byte {index}");
    }
}

#[test]
fn a_lineage_holds_its_ancestors_up_to_their_branch_points() {
    let lineage = lineage(&[mark(1, 0, 0), mark(2, 100, 1), mark(1, 0, 0), mark(2, 100, 1), mark(3, 200, 2)]);
    assert_eq!(lineage.to_string().parse(), Ok(lineage.clone()));
    let holds = |number, offset| lineage.holds(id(number), LogOffset(offset));
    assert!(holds(1, 100) && holds(2, 200) && holds(3, 999));
    assert!(!holds(1, 101) && !holds(2, 201) && !holds(4, 0));
}

#[test]
fn a_mark_that_continues_nothing_starts_anew_and_old_marks_are_forgotten() {
    assert_eq!(lineage(&[mark(1, 0, 0), mark(2, 100, 1), mark(3, 200, 0)]).marks(), [mark(3, 200, 0)]);
    let long = lineage(&(1..=40).map(|number| mark(number, number.into(), number - 1)).collect::<Vec<_>>());
    assert_eq!((long.marks().len(), long.current().history), (16, id(40)));
}

#[test]
fn two_logs_agree_until_the_first_of_them_branches() {
    let ours = lineage(&[mark(1, 0, 0), mark(2, 150, 1)]);
    let agreed = |marks: &[Mark]| ours.agrees_until(LogOffset(300), &lineage(marks)).map(|offset| offset.0);
    assert_eq!(agreed(&[mark(1, 0, 0), mark(3, 100, 1)]), Some(100));
    assert_eq!(agreed(&[mark(1, 0, 0), mark(3, 200, 1)]), Some(150));
    assert_eq!(agreed(&[mark(2, 150, 1), mark(3, 400, 2)]), Some(300));
    assert_eq!(agreed(&[mark(9, 0, 0)]), None);
}

#[test]
fn the_reader_reports_marks_and_edits_but_a_replicas_select_is_no_edit() {
    let begun = Mark { parent: Some(HISTORY), ..mark(2, 0, 0) };
    let log = Log::new().raw(&line(begun)).raw(&encode(&["SELECT 3"])).batch(&["SET a 1"]);
    let clean = summary(&log);
    assert_eq!((clean.lineage, clean.edited_until, clean.end_offset), (Some(begun.into()), None, log.offset));
    let edited = log.unsealed(&encode(&["SELECT 3"]));
    assert_eq!(summary(&edited).edited_until, Some(edited.offset));
}

#[test]
fn frames_come_whole_or_not_at_all() {
    let log = Log::new().raw(&line(mark(2, 0, 0))).raw(&encode(&["SELECT 3"])).set("a", b"\r\n#H:").raw(b"#TS:5\r\n");
    let (mut rest, mut frames) = (&log.bytes[..], Vec::new());
    while let Ok((frame, len)) = Frame::parse(rest) {
        for cut in 0..len {
            assert!(matches!(Frame::parse(&rest[..cut]), Err(NoFrame::Incomplete(need)) if cut < need && need <= len));
        }
        frames.push(frame);
        rest = &rest[len..];
    }
    assert!(matches!(frames[..], [Frame::Header(_), Frame::Mark(_), Frame::Other, Frame::Batch { .. }, Frame::Other]));
    let mut batch = Log::new().batch(&["SET a 1"]);
    *batch.bytes.last_mut().unwrap() ^= 1;
    assert_eq!(Frame::parse(&batch.bytes[batch.seals[0]..]), Err(NoFrame::Damaged));
}
