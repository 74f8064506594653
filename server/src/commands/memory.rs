//! MEMORY.

use perdure_store::command::Access;
use perdure_store::commands::arguments::{count, is};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use super::info::MemoryUse;
use super::{ServerCommand as Command, help_row, ok};
use crate::clients::Client;
use crate::server::Server;

pub const COMMANDS: &[Command] = &[Command::parent("memory", MEMORY, "Describes the use of memory.")];

const MEMORY: &[Command] = &[
    Command::new("memory|usage", -3, usage, "Estimates the bytes that a key takes.")
        .reads()
        .keys(2, 2, 1)
        .access(Access::INSPECTS),
    Command::new("memory|stats", 2, stats, "Gives the use of memory by purpose."),
    Command::new("memory|doctor", 2, doctor, "Says in words what stands out."),
    Command::new("memory|malloc-stats", 2, malloc_stats, "Says that the allocator has no report."),
    Command::new("memory|purge", 2, purge, "Begins to pack the keys into fewer pages, and to give the others back."),
    help_row("memory|help"),
];

fn usage(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let samples = match args[3..] {
        [] => 5,
        [option, samples] if is(option, "samples") => count(samples)?,
        _ => return Err(Error::SYNTAX),
    };
    let mut db = server.database(client.session.db);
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

fn stats(server: &mut Server, client: &mut Client, _: Args) -> Result {
    let (memory, keys, reply) = (MemoryUse::of(server), server.keyspace().key_count(), client.reply());
    let counts = [
        ("peak.allocated", memory.peak),
        ("total.allocated", memory.used),
        ("startup.allocated", memory.startup),
        ("replication.backlog", 0),
        ("clients.slaves", 0),
        ("clients.normal", memory.clients),
        ("aof.buffer", server.shard().buffered_bytes()),
        ("overhead.total", memory.overhead()),
        ("keys.count", keys),
        ("keys.bytes-per-key", memory.dataset().checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", memory.dataset()),
        ("fragmentation.bytes", memory.resident.saturating_sub(memory.used)),
    ];
    let ratios = [
        ("dataset.percentage", 100.0 * memory.share(memory.dataset())),
        ("peak.percentage", 100.0 / memory.share(memory.peak)),
        ("fragmentation", memory.share(memory.resident)),
    ];
    reply.map(counts.len() + ratios.len());
    for (name, count) in counts {
        reply.bulk(name.as_bytes());
        reply.count(count);
    }
    for (name, ratio) in ratios {
        reply.bulk(name.as_bytes());
        reply.double(ratio);
    }
    Ok(())
}

fn doctor(server: &mut Server, client: &mut Client, _: Args) -> Result {
    let memory = MemoryUse::of(server);
    let findings = [
        (memory.share(memory.peak) > 1.5, "The peak was over 150% of what is used now."),
        (
            memory.share(memory.resident) > 1.4,
            "Over 140% of what is used is resident. MEMORY PURGE may give some back.",
        ),
        (memory.share(memory.clients) > 0.2, "Clients' buffers take over 20% of the memory. CLIENT LIST shows whose."),
    ];
    let found: Vec<_> = findings.into_iter().filter_map(|(applies, text)| applies.then_some(text)).collect();
    client.reply().verbatim(&match found[..] {
        _ if memory.used < 32 << 20 => "The server uses too little memory to judge.".to_owned(),
        [] => "Nothing stands out.".to_owned(),
        _ => found.join("\n"),
    });
    Ok(())
}

fn malloc_stats(_: &mut Server, client: &mut Client, _: Args) -> Result {
    client.reply().verbatim("Stats not supported for the current allocator");
    Ok(())
}

fn purge(server: &mut Server, client: &mut Client, _: Args) -> Result {
    server.memory_mut().begin_defrag();
    ok(client)
}
