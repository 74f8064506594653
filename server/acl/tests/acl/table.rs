//! The store's command table, row by row against Valkey's.

use perdure_harness::{Random, Reply};
use perdure_store::command::{Keys, Spec};

use crate::fixture::{ask, new_acl, reply_of, store_rows, valkey, words};

/// An entry of COMMAND INFO without the tips for clusters, the prose and the subcommands.
fn essentials(entry: Reply) -> Vec<Reply> {
    let mut fields = entry.into_items();
    let without_notes = |key_spec: Reply| {
        Reply::Map(key_spec.into_pairs().into_iter().filter(|(name, _)| name.bytes() != b"notes").collect())
    };
    let key_specs = Reply::Set(fields.remove(8).into_items().into_iter().map(without_notes).collect());
    fields.truncate(7);
    fields.push(key_specs);
    fields
}

#[test]
fn every_row_has_valkeys_arity_flags_categories_and_key_specifications() {
    let (_server, mut valkey) = valkey();
    let mut differences = Vec::new();
    for (spec, group) in store_rows() {
        let theirs = essentials(valkey.call(&["COMMAND", "INFO", spec.name]).into_items().remove(0));
        let ours = essentials(reply_of(|reply| {
            spec.describe(group, 0, reply);
            Ok(())
        }));
        let differing = ours.iter().zip(&theirs).filter(|(ours, theirs)| ours != theirs);
        differences
            .extend(differing.map(|(ours, theirs)| format!("{}: ours {ours:?}, Valkey's {theirs:?}", spec.name)));
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn categories_list_the_same_commands_as_valkeys() {
    let ((_server, mut valkey), mut acl) = (valkey(), new_acl());
    assert_eq!(ask(&mut acl, "acl cat"), valkey.run("acl cat"));
    let members = |reply: Reply| {
        let mut names: Vec<_> = reply.into_items().iter().map(Reply::text).collect();
        names.retain(|name| store_rows().any(|(spec, _)| spec.name == name));
        names.sort();
        names
    };
    for category in valkey.run("acl cat").into_items() {
        let line = format!("acl cat {}", category.text().to_uppercase());
        assert_eq!(members(ask(&mut acl, &line)), members(valkey.run(&line)), "{line}");
    }
    for line in ["acl cat all", "acl cat read write"] {
        assert_eq!(ask(&mut acl, line), valkey.ask(line));
    }
}

/// A call that has its keys where they belong. `*` stands for a key, and `#` for a database.
fn shapes(name: &str) -> &'static [&'static str] {
    match name {
        "set" => &["* v", "* get", "* v GET", "* v ex 1 get", "* v ifeq x"],
        "bitfield" => {
            &["*", "* GET u4 0", "* overflow sat get u4 0", "* get u4 0 set u4 0 1", "* incrby u4 0 1", "* get"]
        }
        "sort" => &["*", "* STORE *", "* by store store *", "* limit 0 1 get store", "* store * alpha store *"],
        "georadius" => &["* 1 1 1 m", "* 1 1 1 m STORE *", "* 1 1 1 m store * storedist *"],
        "georadiusbymember" => &["* store 1 m", "* a 1 m storedist *"],
        "xread" => &["STREAMS * 0", "count 1 block 1 streams * * 0 0"],
        "xreadgroup" => &["group streams c streams * >", "group g c noack streams * * > >"],
        "msetex" => &["1 * v ex 1", "2 * v * v"],
        "pfmerge" => &["* *", "* * *"],
        "copy" => &["* *", "* * DB #", "* * replace db #", "* * db # db #", "* * what db #"],
        "move" => &["* #"],
        "select" => &["#"],
        "swapdb" => &["# #"],
        _ => &[],
    }
}

/// A random call with a valid number of arguments.
pub fn random_call(spec: &Spec, random: &mut Random) -> String {
    let name = spec.name.replace('|', " ");
    let arguments = match shapes(spec.name) {
        [] => {
            let count = usize::from(spec.arity.unsigned_abs()) + if spec.arity < 0 { random.below(3) } else { 0 };
            let is_count = |index| matches!(spec.keys, Keys::Counted { at, .. } if usize::from(at) == index);
            let argument = |index| if is_count(index) { random.pick(&["1", "1", "2", "0", "9"]) } else { "*" };
            (name.split(' ').count()..count).map(argument).collect()
        }
        shapes => Vec::from_iter(random.pick(shapes).split(' ')),
    };
    let filled = arguments.into_iter().map(|argument| match argument {
        "*" => random.pick(&["a", "a1", "ab", "b", "b1", "c", "a*", "A"]),
        "#" => random.pick(&["0", "1", "2", "0", "1", "2", "3", "x"]),
        fixed => fixed,
    });
    Vec::from_iter([name.as_str()].into_iter().chain(filled)).join(" ")
}

#[test]
fn calls_have_the_keys_and_the_access_that_valkey_finds() {
    let ((_server, mut valkey), mut random) = (valkey(), Random::from_env());
    for (spec, _) in store_rows().filter(|(spec, _)| !matches!(spec.keys, Keys::None)) {
        let lines: Vec<_> =
            (0..20).map(|_| format!("command getkeysandflags {}", random_call(&spec, &mut random))).collect();
        for (line, theirs) in lines.iter().zip(valkey.pipeline(lines.iter().map(|line| words(line)))) {
            let (args, mut ours) = (&words(line)[2..], Vec::new());
            spec.each_key(args, |index, access| {
                let flags = reply_of(|reply| {
                    access.write(reply);
                    Ok(())
                });
                ours.push(Reply::Array(vec![Reply::bulk(args[index]), flags]));
            });
            let has_none = theirs.is_error_starting("ERR Invalid arguments");
            assert_eq!(ours, if has_none { Vec::new() } else { theirs.into_items() }, "{line}");
        }
    }
}
