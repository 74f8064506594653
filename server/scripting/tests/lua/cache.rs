//! Which scripts are kept, and their flags.

use perdure_harness::Reply;
use perdure_scripting::{Flags, Sha};

use crate::hosts::{run, scripting};

fn returning(number: usize) -> Vec<u8> {
    format!("return {number}").into_bytes()
}

#[test]
fn a_script_is_found_by_its_sha_in_either_case_until_a_flush() {
    let mut scripts = scripting().scripts;
    let sha = scripts.load(b"return 1").unwrap();
    assert_eq!(sha.as_ref(), b"e0e1f9fabfc9d4800c877a703b823ac0578ff8db");
    let script = scripts.find(&sha.as_ref().to_ascii_uppercase()).unwrap();
    assert_eq!(scripts.source(sha.as_ref()), Some(&b"return 1"[..]));
    assert!(scripts.find(b"e0e1").is_none());
    assert_eq!(scripts.memory().source_bytes, 8);

    scripts.flush();
    assert!(scripts.find(sha.as_ref()).is_none());
    assert_eq!((scripts.count(), scripts.memory().source_bytes), (0, 0));
    assert_eq!(run(&script), Reply::Integer(1));
}

#[test]
fn only_the_least_recently_used_of_the_evaluated_scripts_make_room() {
    let mut scripts = scripting().scripts;
    for number in 0..500 {
        scripts.evaluate(&returning(number)).unwrap();
    }
    scripts.load(&returning(0)).unwrap();
    scripts.find(Sha::of(&returning(1)).as_ref()).unwrap();
    for number in 500..502 {
        scripts.evaluate(&returning(number)).unwrap();
    }
    let kept = [0, 1, 2, 3].map(|number| scripts.source(Sha::of(&returning(number)).as_ref()).is_some());
    assert_eq!(kept, [true, true, false, true]);
    assert_eq!((scripts.count(), scripts.evicted()), (501, 1));
}

#[test]
fn loaded_scripts_are_all_kept() {
    let mut scripts = scripting().scripts;
    let shas: Vec<_> = (0..10_000).map(|number| scripts.load(&returning(number)).unwrap()).collect();
    for number in [0, 9_999] {
        assert_eq!(run(&scripts.find(shas[number].as_ref()).unwrap()), Reply::Integer(number as i64));
    }
}

#[test]
fn a_shebang_declares_flags() {
    let mut scripts = scripting().scripts;
    let mut flags = |source: &str| scripts.evaluate(source.as_bytes()).unwrap().flags();
    let declared = Flags { declared: true, ..Flags::default() };
    assert_eq!(flags("return 1"), Flags::default());
    assert_eq!(flags("#!lua\n"), declared);
    assert_eq!(flags("#!lua flags=no-writes,allow-stale\n"), Flags { no_writes: true, allow_stale: true, ..declared });
}
