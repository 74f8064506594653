//! The command reference, made from the table.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::table;

const INTRODUCTION: &str = "\
# Commands

Arguments and replies are Valkey's; [Compatibility](compatibility.md) lists the differences. The arity counts the
name, and a negative one is a minimum. This page is generated from the command table by `make reference`.
";

/// The text of `docs/reference/commands.md`.
fn reference() -> String {
    let mut families = BTreeMap::<_, BTreeMap<_, _>>::new();
    for row in table()
        .entries()
        .iter()
        .filter(|row| !row.spec.name.ends_with("|help") && (table().subcommands(row).is_empty() || row.spec.accepts(1)))
    {
        families.entry(row.group.name()).or_default().insert(row.spec.name, row);
    }
    let mut text = INTRODUCTION.to_owned();
    for (family, rows) in families {
        let _ = write!(text, "\n## {family}\n\n| Command | Arity | ACL categories | |\n|---|--:|---|---|\n");
        for (name, row) in rows {
            let categories = row.spec.categories(row.group).names().collect::<Vec<_>>().join(" ");
            let (name, arity, summary) = (name.replace('|', " ").to_uppercase(), row.spec.arity, row.spec.summary);
            let _ = writeln!(text, "| `{name}` | {arity} | {categories} | {summary} |");
        }
    }
    text
}

#[test]
fn the_reference_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/reference/commands.md");
    if std::env::var_os("PERDURE_WRITE_REFERENCE").is_some() {
        std::fs::write(path, reference()).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == reference(), "run `make reference`");
}
