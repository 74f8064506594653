//! COMMAND: the command table, as clients read it.

use perdure_formats::resp::ReplyBuffer;
use perdure_store::command::{Flags, Group, Keys};
use perdure_store::commands::arguments::{is, keyword};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};
use perdure_store::glob;

use super::{Registered, ServerCommand as Command, commands, find, help_row, rows};
use crate::engine::{Client, Engine};

pub const COMMANDS: &[Command] =
    &[Command::new("command", -1, info, "Describes all commands.").flag(Flags::LOADING).subcommands(COMMAND)];

const COMMAND: &[Command] = &[
    Command::new("command|count", 2, count, "Gives the number of commands.").flag(Flags::LOADING),
    Command::new("command|info", -2, info, "Gives the arity, flags and keys of commands.").flag(Flags::LOADING),
    Command::new("command|docs", -2, docs, "Gives the summaries of commands.").flag(Flags::LOADING),
    Command::new("command|list", -2, list, "Gives the names of commands.").flag(Flags::LOADING),
    Command::new("command|getkeys", -3, getkeys, "Picks the keys out of a call.").flag(Flags::LOADING),
    help_row("command|help"),
];

impl Registered {
    /// The family's name in the reference, and its ACL category.
    fn family(&self) -> (&'static str, Option<&'static str>) {
        let (name, category) = match self.group {
            Group::Keyspace => ("generic", "keyspace"),
            Group::String => ("string", "string"),
            Group::Bitmap => ("bitmap", "bitmap"),
            Group::HyperLogLog => ("hyperloglog", "hyperloglog"),
            Group::List => ("list", "list"),
            Group::Hash => ("hash", "hash"),
            Group::Set => ("set", "set"),
            Group::SortedSet => ("sorted-set", "sortedset"),
            Group::Geo => ("geo", "geo"),
            Group::Stream => ("stream", "stream"),
            Group::Connection => ("connection", "connection"),
            Group::Transaction => ("transactions", "transaction"),
            Group::PubSub => ("pubsub", "pubsub"),
            Group::Scripting => ("scripting", "scripting"),
            Group::Server => return ("server", None),
        };
        (name, Some(category))
    }

    pub fn categories(&self) -> impl Iterator<Item = &'static str> {
        let has = |flag| self.spec.flags.contains(flag);
        let by_flag = [
            ("write", has(Flags::WRITE)),
            ("read", has(Flags::READONLY)),
            ("admin", has(Flags::ADMIN)),
            ("fast", has(Flags::FAST)),
            ("slow", !has(Flags::FAST)),
            ("blocking", has(Flags::BLOCKING)),
            ("dangerous", has(Flags::ADMIN) || self.spec.is_dangerous),
        ];
        by_flag.into_iter().filter_map(|(name, applies)| applies.then_some(name)).chain(self.family().1)
    }
}

fn named(name: &[u8]) -> Option<&'static Registered> {
    rows().find(|row| is(name, row.spec.name))
}

fn count(_: &mut Engine, client: &mut Client, _: Args) -> Result {
    client.reply().count(commands().len());
    Ok(())
}

fn info(_: &mut Engine, client: &mut Client, args: Args) -> Result {
    let chosen: Vec<_> = match args.get(2..).unwrap_or_default() {
        [] => commands().iter().map(Some).collect(),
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

fn describe(reply: &mut ReplyBuffer, row: &Registered) {
    let (positions, are_keys_movable) = match row.spec.keys {
        Keys::None => ([0, 0, 0], false),
        Keys::Range { first, last, step } => ([first.into(), last.into(), step.into()], false),
        Keys::Counted { leading: true, .. } => ([1, 1, 1], true),
        Keys::Counted { .. } | Keys::Found(_) => ([0, 0, 0], true),
    };
    let flags = (row.spec.flags - Flags::MAY_REPLICATE).iter_names().map(|(name, _)| name.to_ascii_lowercase());
    let flags: Vec<_> = flags.chain(are_keys_movable.then(|| "movablekeys".into())).collect();
    reply.array(10);
    reply.bulk(row.spec.name.as_bytes());
    reply.integer(row.spec.arity.into());
    reply.set(flags.len());
    flags.iter().for_each(|flag| reply.simple(flag));
    positions.into_iter().for_each(|position| reply.integer(position));
    reply.set(row.categories().count());
    row.categories().for_each(|category| reply.simple(&format!("@{category}")));
    // Tips and key specifications, which only cluster clients use.
    reply.set(0);
    reply.set(0);
    reply.set(row.subcommands.len());
    row.subcommands.iter().for_each(|child| describe(reply, child));
}

fn docs(_: &mut Engine, client: &mut Client, args: Args) -> Result {
    let chosen: Vec<_> = match &args[2..] {
        [] => commands().iter().collect(),
        names => names.iter().filter_map(|name| named(name)).collect(),
    };
    document(client.reply(), &chosen);
    Ok(())
}

fn document(reply: &mut ReplyBuffer, rows: &[&Registered]) {
    reply.map(rows.len());
    for row in rows {
        reply.bulk(row.spec.name.as_bytes());
        reply.map(2 + usize::from(!row.subcommands.is_empty()));
        ["summary", row.spec.summary, "group", row.family().0].iter().for_each(|text| reply.bulk(text.as_bytes()));
        if !row.subcommands.is_empty() {
            reply.bulk(b"subcommands");
            document(reply, &row.subcommands.iter().collect::<Vec<_>>());
        }
    }
}

fn list(_: &mut Engine, client: &mut Client, args: Args) -> Result {
    let mut chosen: Vec<_> = rows().collect();
    match args[2..] {
        [] => {}
        [by, kind, value] if is(by, "filterby") => match keyword(kind).as_bytes() {
            b"MODULE" => chosen.clear(),
            b"ACLCAT" => chosen.retain(|row| row.categories().any(|category| is(value, category))),
            b"PATTERN" => chosen.retain(|row| glob::matches(&value.to_ascii_lowercase(), row.spec.name.as_bytes())),
            _ => return Err(Error::SYNTAX),
        },
        _ => return Err(Error::SYNTAX),
    }
    client.reply().array(chosen.len());
    chosen.into_iter().for_each(|row| client.reply().bulk(row.spec.name.as_bytes()));
    Ok(())
}

fn getkeys(_: &mut Engine, client: &mut Client, args: Args) -> Result {
    let call = &args[2..];
    let row = find(call[0], call.get(1).copied()).map_err(|_| Error::fixed("ERR Invalid command specified"))?;
    if matches!(row.spec.keys, Keys::None) {
        return Err(Error::fixed("ERR The command has no key arguments"));
    }
    if !row.spec.accepts(call.len()) {
        return Err(Error::fixed("ERR Invalid number of arguments specified for command"));
    }
    let mut keys = Vec::new();
    row.spec.keys.each(call, |key| keys.push(key));
    if keys.is_empty() {
        return Err(Error::fixed("ERR Invalid arguments specified for command"));
    }
    client.reply().array(keys.len());
    keys.into_iter().for_each(|key| client.reply().bulk(key));
    Ok(())
}
