//! Any bytes as a redis.conf: what parses can be written again, and a rewrite changes only what it was asked to.

#![no_main]

use perdure_formats::conf::{Change, Directive, parse, parse_memory, rewrite, write_directive};
use perdure_fuzz as _;

fn meaning(directives: Vec<Directive>) -> Vec<(String, Vec<Vec<u8>>)> {
    directives.into_iter().map(|directive| (directive.name, directive.args)).collect()
}

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let value = &file[..file.len().min(12)];
    let rewritten = rewrite(file, &[Change::set("dir", &[value]), Change::remove("save")]);
    let Ok(directives) = parse(file).map(meaning) else { return };

    let mut written = Vec::new();
    for (name, args) in &directives {
        write_directive(&mut written, name, args);
        for arg in args {
            let _ = parse_memory(arg);
        }
    }
    assert_eq!(parse(&written).map(meaning).as_ref(), Ok(&directives));

    let after = meaning(parse(&rewritten).expect("a rewrite of a sound file is sound"));
    let (changed, kept): (Vec<_>, Vec<_>) = after.into_iter().partition(|(name, _)| name == "dir");
    assert_eq!(changed, [("dir".to_owned(), vec![value.to_vec()])]);
    assert_eq!(kept, Vec::from_iter(directives.into_iter().filter(|(name, _)| name != "dir" && name != "save")));
});
