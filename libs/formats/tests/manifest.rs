//! Each way that a manifest can be written, and each way that it can break.

use std::fs;

use perdure_formats::manifest::{BaseFormat, Entry, Manifest, ManifestError, Problem, is_part_name};
use perdure_harness::Encoding;
use perdure_harness::{Kind, Reply, Server};
use proptest::collection::vec;
use proptest::prelude::*;

const PLAIN: &str = "file a.2.base.rdb seq 2 type b\nfile a.7.incr.aof seq 7 type h\nfile a.3.incr.aof seq 3 type i\n";

fn plain() -> Manifest {
    Manifest::parse(PLAIN.as_bytes()).expect("the manifest parses")
}

fn entry(name: &str, seq: u64) -> Entry {
    Entry { name: name.to_owned(), seq }
}

#[test]
fn it_reads_the_same_after_an_editor_or_a_later_redis() {
    let spelt_otherwise = "# note\nTYPE base SEQ 2 FILE \"a.2.base.rdb\"\nfile a.7.incr.aof seq 7 type h\n\
                           file a.3.incr.aof seq 3 type i startoffset 12 endoffset 34\n";
    let files = [
        spelt_otherwise.as_bytes().to_vec(),
        PLAIN.replace('\n', "\r\n").into_bytes(),
        Encoding::Utf8 { bom: true }.encode(PLAIN.as_bytes()),
        Encoding::Utf16 { big_endian: false, bom: true }.encode(PLAIN.as_bytes()),
    ];
    for file in files {
        assert_eq!(Manifest::parse(&file).unwrap().render(), PLAIN.as_bytes());
    }
}

#[test]
fn a_manifest_without_files_is_never_an_empty_log() {
    assert_eq!(Manifest::parse(b""), Err(ManifestError::Empty));
    assert_eq!(Manifest::parse(b"# note\n"), Err(ManifestError::NoFiles));
    assert_eq!(Manifest::parse(b"file a seq 1 type h\n"), Err(ManifestError::NoFiles));
}

#[test]
fn each_broken_line_has_its_own_error() {
    let long = format!("file {} seq 4 type i\n", "x".repeat(1024));
    let cases = [
        ("file b seq 4 type i", Problem::NoNewline),
        (&long, Problem::TooLong),
        ("\n", Problem::Blank),
        ("\0\0\0\0", Problem::ZeroBytes),
        ("file \"b seq 4 type i\n", Problem::UnbalancedQuotes),
        ("file b seq 4 type\n", Problem::OddWords),
        ("file b seq 4\n", Problem::MissingKey("type")),
        ("file ../b seq 4 type i\n", Problem::BadName("../b".into())),
        ("file .. seq 4 type h\n", Problem::BadName("..".into())),
        ("file b seq 0 type i\n", Problem::BadSeq("0".into())),
        ("file b seq 4 type x\n", Problem::BadType("x".into())),
        ("file b seq 4 type b\n", Problem::SecondBase),
        ("file a.3.incr.aof seq 3 type h\n", Problem::Duplicate("a.3.incr.aof".into())),
        ("file b seq 3 type i\n", Problem::SeqNotRising { seq: 3, previous: 3 }),
    ];
    for (line, problem) in cases {
        assert_eq!(Manifest::parse(format!("{PLAIN}{line}").as_bytes()), Err(ManifestError::Line { line: 4, problem }));
    }
}

#[test]
fn new_files_never_take_the_name_of_one_that_is_to_be_deleted() {
    let mut manifest = Manifest { superseded: true, ..plain() };
    let (base, increment) = (manifest.next_base("a", BaseFormat::Commands), manifest.next_increment("a"));
    assert_eq!((&base, &increment), (&entry("a.3.base.aof", 3), &entry("a.8.incr.aof", 8)));
    manifest.increments.push(increment.clone());
    manifest.replace_base(base.clone(), increment.seq);
    assert_eq!(manifest.files().collect::<Vec<_>>(), [&base, &increment]);
    assert!(manifest.lists("a.2.base.rdb") && manifest.lists("a.3.incr.aof") && !manifest.superseded);
}

#[test]
fn new_files_never_take_a_name_that_is_listed_under_another_number() {
    let manifest = Manifest::parse(b"file a.2.base.rdb seq 1 type b\nfile a.14.incr.aof seq 13 type i\n").unwrap();
    assert_eq!(manifest.next_increment("a"), entry("a.15.incr.aof", 15));
    assert_eq!(manifest.next_base("a", BaseFormat::Rdb), entry("a.3.base.rdb", 3));
}

#[test]
fn side_files_are_not_parts() {
    assert!(is_part_name("a.aof", "a.aof.1.incr.aof") && is_part_name("a.aof", "a.aof.12.base.rdb"));
    for name in ["a.aof.1.incr.aof.torn-5", "a.aof.manifest", "a.aof", "b.aof.1.incr.aof", "a.aof.x.incr.aof"] {
        assert!(!is_part_name("a.aof", name), "{name}");
    }
}

#[test]
fn redis_loads_a_superseded_manifest_with_awkward_names() {
    let mut server = Server::new(Kind::Redis).with("appendonly", "yes").with("appendfilename", "my \"log\"").started();
    server.client().run("SET a 1");
    server.stop();
    let path = server.dir().join("appendonlydir/my \"log\".manifest");
    let written = fs::read(&path).unwrap();
    let manifest = Manifest::parse(&written).unwrap();
    assert_eq!(manifest.render(), written);
    fs::write(&path, Manifest { superseded: true, ..manifest }.render()).unwrap();
    server.start();
    assert_eq!(server.client().run("GET a"), Reply::bulk("1"));
}

proptest! {
    #[test]
    fn what_is_rendered_is_parsed(names in vec("[^/\\\\\0]{0,8}", 3..7), gap in 1..1000u64, superseded: bool) {
        let mut entries = (1..).zip(names).map(|(index, name)| entry(&format!("{name}-{index}"), index * gap));
        let (base, history) = (entries.next(), entries.next().into_iter().collect());
        let manifest = Manifest { base, history, increments: entries.collect(), superseded };
        prop_assert_eq!(Manifest::parse(&manifest.render()), Ok(manifest));
    }

    #[test]
    fn a_cut_is_noticed_unless_it_is_at_the_end_of_a_line(len in 0..PLAIN.len()) {
        prop_assert_eq!(Manifest::parse(&PLAIN.as_bytes()[..len]).is_ok(), PLAIN[..len].ends_with('\n'));
    }
}

#[test]
fn a_name_that_would_be_too_long_once_escaped_is_refused() {
    let line = format!("file {} seq 1 type i\n", "\u{1b}".repeat(300));
    assert!(Manifest::parse(line.as_bytes()).unwrap_err().to_string().contains("longer than"));
}
