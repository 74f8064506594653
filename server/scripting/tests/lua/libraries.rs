//! Changes to the set of libraries happen whole or not at all.

use perdure_formats::rdb::Encoder;
use perdure_harness::Reply;
use perdure_scripting::{Functions, RestorePolicy, libraries_of_dump, library_name};

use crate::hosts::{run, scripting};

/// A library whose functions all return its name.
fn library(name: &str, functions: &str) -> Vec<u8> {
    let register = |function| format!("server.register_function('{function}', function() return '{name}' end)\n");
    format!("#!lua name={name}\n{}", functions.chars().map(register).collect::<String>()).into_bytes()
}

fn holding(libraries: &[(&str, &str)]) -> Functions {
    let mut functions = scripting().functions;
    for (name, names) in libraries {
        functions.load(&library(name, names), false).expect("it loads");
    }
    functions
}

/// The library behind each of the functions f, g and h.
fn owners(functions: &Functions) -> String {
    ["f", "g", "h"].map(|name| functions.find(name.as_bytes()).map_or("-".into(), |found| run(&found).text())).concat()
}

#[test]
fn a_refused_library_changes_nothing() {
    let mut functions = holding(&[("a", "f"), ("b", "g")]);
    let broken = [library("a", "h"), b"oops()".to_vec()].concat();
    for (source, replace, error) in [
        (library("a", "h"), false, "ERR Library 'a' already exists"),
        (library("a", "hG"), true, "ERR Function G already exists"),
        (broken, true, "ERR Error registering functions"),
        (
            b"#!lua name=a\nwhile true do end".to_vec(),
            true,
            "ERR Error registering functions: ERR FUNCTION LOAD timeout",
        ),
    ] {
        let refusal = functions.load(&source, replace).unwrap_err();
        assert!(refusal.text().starts_with(error), "{refusal}");
        assert_eq!(owners(&functions), "ab-");
    }
}

#[test]
fn replacing_or_deleting_a_library_takes_its_functions_away() {
    let mut functions = holding(&[("b", "g"), ("a", "f")]);
    assert_eq!(functions.load_stored(&library("a", "h")).unwrap(), "a");
    assert_eq!(owners(&functions), "-ba");
    assert!(functions.sources().map(|source| library_name(source).unwrap()).eq(["a", "b"]));
    functions.delete(b"b").unwrap();
    assert_eq!(owners(&functions), "--a");
    assert_eq!(functions.delete(b"b").unwrap_err().text(), "ERR Library not found");
    functions.flush();
    assert_eq!((functions.library_count(), functions.function_count()), (0, 0));
}

#[test]
fn a_library_keeps_its_locals_between_calls() {
    let mut functions = scripting().functions;
    let source = b"#!lua name=a\nlocal n = 0 server.register_function('f', function() n = n + 1 return n end)";
    functions.load(source, false).unwrap();
    assert_eq!([(); 2].map(|()| run(&functions.find(b"F").unwrap())), [Reply::Integer(1), Reply::Integer(2)]);
}

#[test]
fn restore_follows_its_policy_or_changes_nothing() {
    use RestorePolicy::{Append, Flush, Replace};
    for (payload, policy, expected) in [
        (&[("c", "h")][..], Append, Ok("abc")),
        (&[("c", "h")], Flush, Ok("--c")),
        (&[("a", "g"), ("b", "f")], Replace, Ok("ba-")),
        (&[("A", "h"), ("b", "g")], Append, Err("ERR Library b already exists")),
        (&[("a", "h"), ("c", "g")], Replace, Err("ERR Function g already exists")),
    ] {
        let mut functions = holding(&[("a", "f"), ("b", "g")]);
        let outcome = functions.restore(&holding(payload).dump(), policy).map_err(|error| error.to_string());
        assert_eq!(outcome, expected.map(drop).map_err(String::from));
        assert_eq!(owners(&functions), expected.unwrap_or("ab-"));
    }
}

#[test]
fn a_damaged_payload_is_refused() {
    let payload = holding(&[("a", "f")]).dump();
    assert_eq!(libraries_of_dump(&payload).unwrap(), [library("a", "f")]);
    for len in 1..payload.len() {
        assert!(libraries_of_dump(&payload[..len]).is_err(), "cut to {len}");
    }
    // With a good checksum: a record that is cut short, and one of another kind.
    let records = &payload[..payload.len() - 10];
    for records in (1..records.len()).map(|len| &records[..len]).chain([&b"\xfe\x00"[..]]) {
        let mut encoder = Encoder::new(false);
        encoder.buffer().extend(records);
        assert!(libraries_of_dump(&encoder.into_dump()).is_err(), "{records:?}");
    }
}
