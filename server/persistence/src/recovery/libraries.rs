//! Replaying FUNCTION commands, on the libraries' sources alone. They are compiled when the load is through.

use perdure_scripting::{Functions, libraries_of_dump, library_name};
use perdure_store::commands::arguments::is;
use perdure_store::context::Args;
use perdure_store::error::Result;

/// The libraries after a call that succeeded when it was logged.
pub fn apply(old: &[Vec<u8>], args: Args) -> Result<Vec<Vec<u8>>> {
    let (added, is_flush) = match args[1..] {
        [verb, .., source] if is(verb, "load") => (vec![source.to_vec()], false),
        [verb, payload, ..] if is(verb, "restore") => {
            (libraries_of_dump(payload)?, args.get(3).is_some_and(|policy| is(policy, "flush")))
        }
        _ => (Vec::new(), is(args[1], "flush")),
    };
    let mut removed = added.iter().map(|source| library_name(source)).collect::<Result<Vec<_>>>()?;
    removed
        .extend(args.get(2).filter(|_| is(args[1], "delete")).map(|name| String::from_utf8_lossy(name).into_owned()));
    let stays = |source: &&Vec<u8>| !is_flush && !library_name(source).is_ok_and(|name| removed.contains(&name));
    Ok(old.iter().filter(stays).cloned().chain(added).collect())
}

/// Compiles a library that was loaded.
pub fn compile_library(functions: &mut Functions, source: &[u8]) -> std::result::Result<(), String> {
    functions.load_stored(source).map(drop).map_err(|error| {
        let name = library_name(source).unwrap_or_default();
        format!("cannot load the function library '{name}': {error}. Delete it with the server that stored it")
    })
}
