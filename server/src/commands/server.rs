//! Commands that describe the server.

use perdure_store::command::Flags;
use perdure_store::commands::arguments::{count, is};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use super::{ALWAYS, ServerCommand as Command, help_row};
use crate::engine::{Client, Engine};

pub const COMMANDS: &[Command] = &[
    Command::new("info", -1, info, "Describes the server, by section.").flag(Flags::LOADING).dangerous(),
    Command::new("time", 1, time, "Gives the server's time, as seconds and microseconds.").flag(Flags::LOADING).fast(),
    Command::new("role", 1, role, "Gives the server's part in replication.").flag(ALWAYS).fast().dangerous(),
    Command::parent("memory", MEMORY, "Describes the use of memory."),
];

const MEMORY: &[Command] = &[
    Command::new("memory|usage", -3, memory_usage, "Estimates the bytes that a key takes.").reads().keys(2, 2, 1),
    help_row("memory|help"),
];

fn info(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let text = crate::info::render(engine, client, &args[1..]);
    client.reply().verbatim(&text);
    Ok(())
}

fn time(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    let (wall, reply) = (engine.now().wall, client.reply());
    reply.array(2);
    reply.bulk_integer(wall.as_secs() as i64);
    reply.bulk_integer(wall.subsec_micros().into());
    Ok(())
}

fn role(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    let reply = client.reply();
    reply.array(3);
    reply.bulk(b"master");
    reply.integer(engine.persistence().end(engine.keyspace()).0 as i64);
    reply.array(0);
    Ok(())
}

fn memory_usage(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let samples = match args[3..] {
        [] => 5,
        [option, samples] if is(option, "samples") => count(samples)?,
        _ => return Err(Error::SYNTAX),
    };
    let mut db = engine.database(client.db);
    // The word is the key's slot in the table.
    let usage = db
        .peek(args[2])
        .map(|entry| 8 + entry.size() + entry.object().map_or(0, |object| object.memory_usage(samples)));
    match usage {
        Some(bytes) => client.reply().count(bytes),
        None => client.reply().null(),
    }
    Ok(())
}
