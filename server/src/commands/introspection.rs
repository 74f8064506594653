//! COMMAND: the command table, as clients read it.

use perdure_formats::resp::ReplyBuffer;
use perdure_store::command::{Access, Categories, Flags, Keys};
use perdure_store::commands::arguments::{is, keyword};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};
use perdure_store::glob;

use super::{ServerCommand as Command, help_row, table};
use crate::clients::Client;
use crate::server::{CommandEntry, Server};

const ANY_TIME: Flags = Flags::LOADING.union(Flags::STALE);

pub const COMMANDS: &[Command] =
    &[Command::new("command", -1, info, "Describes all commands.").flag(ANY_TIME).subcommands(COMMAND)];

const COMMAND: &[Command] = &[
    Command::new("command|count", 2, count, "Gives the number of commands.").flag(ANY_TIME),
    Command::new("command|info", -2, info, "Gives the arity, flags and keys of commands.").flag(ANY_TIME),
    Command::new("command|docs", -2, docs, "Gives the summaries of commands.").flag(ANY_TIME),
    Command::new("command|list", -2, list, "Gives the names of commands.").flag(ANY_TIME),
    Command::new("command|getkeys", -3, getkeys, "Picks the keys out of a call.").flag(ANY_TIME),
    Command::new(
        "command|getkeysandflags",
        -3,
        getkeysandflags,
        "Picks the keys out of a call, with what it does to each.",
    )
    .flag(ANY_TIME),
    help_row("command|help"),
];

fn named(name: &[u8]) -> Option<&'static CommandEntry> {
    table().entries().iter().find(|row| is(name, row.spec.name))
}

fn count(_: &mut Server, client: &mut Client, _: Args) -> Result {
    client.reply().count(table().commands().count());
    Ok(())
}

fn info(_: &mut Server, client: &mut Client, args: Args) -> Result {
    let chosen: Vec<_> = match args.get(2..).unwrap_or_default() {
        [] => table().commands().map(Some).collect(),
        names => names.iter().map(|name| named(name)).collect(),
    };
    client.reply().array(chosen.len());
    for row in chosen {
        match row {
            Some(row) => describe(client.reply(), row),
            None => client.reply().null(),
        }
    }
    Ok(())
}

fn describe(reply: &mut ReplyBuffer, row: &CommandEntry) {
    row.spec.describe(row.group, table().subcommands(row).len(), reply);
    table().subcommands(row).iter().for_each(|child| describe(reply, child));
}

fn docs(_: &mut Server, client: &mut Client, args: Args) -> Result {
    let chosen: Vec<_> = match &args[2..] {
        [] => table().commands().collect(),
        names => names.iter().filter_map(|name| named(name)).collect(),
    };
    document(client.reply(), &chosen);
    Ok(())
}

fn document(reply: &mut ReplyBuffer, rows: &[&CommandEntry]) {
    reply.map(rows.len());
    for row in rows {
        reply.bulk(row.spec.name.as_bytes());
        reply.map(2 + usize::from(!table().subcommands(row).is_empty()));
        ["summary", row.spec.summary, "group", row.group.name()].iter().for_each(|text| reply.bulk(text.as_bytes()));
        if !table().subcommands(row).is_empty() {
            reply.bulk(b"subcommands");
            document(reply, &table().subcommands(row).iter().collect::<Vec<_>>());
        }
    }
}

fn list(_: &mut Server, client: &mut Client, args: Args) -> Result {
    let mut chosen: Vec<_> = table().entries().iter().collect();
    match args[2..] {
        [] => {}
        [by, kind, value] if is(by, "filterby") => match keyword(kind).as_bytes() {
            b"MODULE" => chosen.clear(),
            b"ACLCAT" => {
                let category = Categories::named(value).unwrap_or(Categories::empty());
                chosen.retain(|row| row.spec.categories(row.group).intersects(category));
            }
            b"PATTERN" => chosen.retain(|row| glob::matches(&value.to_ascii_lowercase(), row.spec.name.as_bytes())),
            _ => return Err(Error::SYNTAX),
        },
        _ => return Err(Error::SYNTAX),
    }
    client.reply().array(chosen.len());
    chosen.into_iter().for_each(|row| client.reply().bulk(row.spec.name.as_bytes()));
    Ok(())
}

fn keys_of<'a>(call: Args<'a>) -> Result<Vec<(&'a [u8], Access)>> {
    let row = table().find(call[0], call.get(1).copied()).map_err(|_| Error::fixed("ERR Invalid command specified"))?;
    if matches!(row.spec.keys, Keys::None) {
        return Err(Error::fixed("ERR The command has no key arguments"));
    }
    if !row.spec.accepts(call.len()) {
        return Err(Error::fixed("ERR Invalid number of arguments specified for command"));
    }
    let mut keys = Vec::new();
    row.spec.each_key(call, |index, access| keys.push((call[index], access)));
    if keys.is_empty() && !row.spec.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return Err(Error::fixed("ERR Invalid arguments specified for command"));
    }
    Ok(keys)
}

fn getkeys(_: &mut Server, client: &mut Client, args: Args) -> Result {
    let (keys, reply) = (keys_of(&args[2..])?, client.reply());
    reply.array(keys.len());
    keys.into_iter().for_each(|(key, _)| reply.bulk(key));
    Ok(())
}

fn getkeysandflags(_: &mut Server, client: &mut Client, args: Args) -> Result {
    let (keys, reply) = (keys_of(&args[2..])?, client.reply());
    reply.array(keys.len());
    for (key, access) in keys {
        reply.array(2);
        reply.bulk(key);
        access.write(reply);
    }
    Ok(())
}
