//! MONITOR, SLOWLOG, COMMANDLOG and LATENCY.

use std::collections::BTreeMap;

use perdure_store::command::Flags;
use perdure_store::commands::arguments::{integer_or, is, keyword};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};

use super::{ALWAYS, ANY_TIME, ServerCommand as Command, bad_subcommand, help_row, ok, table};
use crate::clients::Client;
use crate::server::Server;
use crate::stats::CommandLogKind;

const LOGS: Flags = ANY_TIME.union(Flags::ADMIN);
const ADMIN: Flags = ALWAYS.union(Flags::ADMIN);

pub const COMMANDS: &[Command] = &[
    Command::new("monitor", 1, monitor, "Streams every command that the server runs.").flag(ADMIN),
    Command::parent("slowlog", SLOWLOG, "The log of slow commands."),
    Command::parent("commandlog", COMMANDLOG, "The logs of slow commands, large requests and large replies."),
    Command::parent("latency", LATENCY, "Describes stalls, and the time that commands take."),
];

const SLOWLOG: &[Command] = &[
    Command::new("slowlog|get", -2, slowlog_get, "Gives the newest entries.").flag(LOGS),
    Command::new(
        "slowlog|len",
        2,
        |server, client, _| len(server, client, CommandLogKind::Slow),
        "Counts the entries.",
    )
    .flag(LOGS),
    Command::new(
        "slowlog|reset",
        2,
        |server, client, _| reset(server, client, CommandLogKind::Slow),
        "Empties the log.",
    )
    .flag(LOGS),
    help_row("slowlog|help"),
];

const COMMANDLOG: &[Command] = &[
    Command::new(
        "commandlog|get",
        4,
        |server, client, args| get(server, client, count_of(args)?, log_of(args)?),
        "Gives the newest entries of a log.",
    )
    .flag(LOGS),
    Command::new(
        "commandlog|len",
        3,
        |server, client, args| len(server, client, log_of(args)?),
        "Counts the entries of a log.",
    )
    .flag(LOGS),
    Command::new("commandlog|reset", 3, |server, client, args| reset(server, client, log_of(args)?), "Empties a log.")
        .flag(LOGS),
    help_row("commandlog|help"),
];

const LATENCY: &[Command] = &[
    Command::new("latency|latest", 2, latest, "Gives the last and the worst stall of each kind.").flag(ADMIN),
    Command::new("latency|history", 3, history, "Gives the stalls of one kind.").flag(ADMIN),
    Command::new("latency|graph", 3, graph, "Draws the stalls of one kind.").flag(ADMIN),
    Command::new("latency|doctor", 2, doctor, "Sums up the stalls in words.").flag(ADMIN),
    Command::new("latency|reset", -2, forget, "Forgets stalls.").flag(ADMIN),
    Command::new("latency|histogram", -2, histogram, "Gives the spread of the time that commands take.").flag(ADMIN),
    help_row("latency|help"),
];

fn monitor(server: &mut Server, client: &mut Client, _: Args) -> Result {
    if server.is_nested() {
        return Err(Error::fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    server.clients_mut().set_monitor(client, true);
    ok(client)
}

/// COMMANDLOG names its log last.
fn log_of(args: Args) -> Result<CommandLogKind> {
    match keyword(args[args.len() - 1]).as_bytes() {
        b"SLOW" => Ok(CommandLogKind::Slow),
        b"LARGE-REQUEST" => Ok(CommandLogKind::LargeRequest),
        b"LARGE-REPLY" => Ok(CommandLogKind::LargeReply),
        _ => Err(Error::fixed("ERR type should be one of the following: slow, large-request, large-reply")),
    }
}

fn count_of(args: Args) -> Result<usize> {
    let count =
        args.get(2).map(|count| integer_or(count, -1..=i64::MAX, "ERR count should be greater than or equal to -1"));
    Ok(usize::try_from(count.transpose()?.unwrap_or(10)).unwrap_or(usize::MAX))
}

fn slowlog_get(server: &mut Server, client: &mut Client, args: Args) -> Result {
    if args.len() > 3 {
        return Err(bad_subcommand(args));
    }
    get(server, client, count_of(args)?, CommandLogKind::Slow)
}

fn get(server: &mut Server, client: &mut Client, count: usize, kind: CommandLogKind) -> Result {
    let (entries, reply) = (server.stats_mut().log(kind).entries().take(count), client.reply());
    reply.array(entries.len());
    for entry in entries {
        reply.array(6);
        [entry.id, entry.unix_seconds, entry.amount].into_iter().for_each(|number| reply.integer(number as i64));
        reply.array(entry.args.len());
        entry.args.iter().for_each(|arg| reply.bulk(arg));
        reply.bulk(entry.address.as_bytes());
        reply.bulk(entry.client_name.as_bytes());
    }
    Ok(())
}

fn len(server: &mut Server, client: &mut Client, kind: CommandLogKind) -> Result {
    client.reply().count(server.stats_mut().log(kind).entries().len());
    Ok(())
}

fn reset(server: &mut Server, client: &mut Client, kind: CommandLogKind) -> Result {
    server.stats_mut().log(kind).clear();
    ok(client)
}

fn latest(server: &mut Server, client: &mut Client, _: Args) -> Result {
    let (spikes, reply) = (server.stats_mut().spikes().by_event(), client.reply());
    reply.array(spikes.len());
    for (event, series) in spikes {
        let (second, millis) = series.samples.back().copied().unwrap_or_default();
        reply.array(6);
        reply.bulk(event.as_bytes());
        [second, millis, series.max, series.sum, series.count]
            .into_iter()
            .for_each(|number| reply.integer(number as i64));
    }
    Ok(())
}

fn history(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let (series, reply) = (server.stats_mut().spikes().by_event().get(&*quoted(args[2])), client.reply());
    reply.array(series.map_or(0, |series| series.samples.len()));
    for &(second, millis) in series.into_iter().flat_map(|series| &series.samples) {
        reply.array(2);
        reply.integer(second as i64);
        reply.integer(millis as i64);
    }
    Ok(())
}

fn graph(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let (event, now) = (quoted(args[2]), server.now().wall.as_secs());
    let missing = || Error::new(format!("ERR No samples available for event '{event}'"));
    let series = server.stats_mut().spikes().by_event().get(&*event).ok_or_else(missing)?;
    let millis = || series.samples.iter().map(|(_, millis)| *millis);
    let (high, low) = (millis().max().unwrap_or(1), millis().min().unwrap_or(0));
    let mut text = format!("{event} - high {high} ms, low {low} ms (all time high {} ms)\n", series.max);
    for (second, millis) in &series.samples {
        let bar = "#".repeat((millis * 50).div_ceil(high) as usize);
        text += &format!("{:>6}s ago {millis:>6} ms {bar}\n", now.saturating_sub(*second));
    }
    client.reply().verbatim(&text);
    Ok(())
}

fn doctor(server: &mut Server, client: &mut Client, _: Args) -> Result {
    let mut text = match server.config().observing.latency_threshold_ms {
        0 => "Latency monitoring is disabled. Enable it with CONFIG SET latency-monitor-threshold <ms>.\n".to_owned(),
        threshold => format!("Stalls of {threshold} ms or more are recorded. SLOWLOG GET shows slow commands.\n"),
    };
    for (event, series) in server.stats_mut().spikes().by_event() {
        let (count, average, max) = (series.count, series.sum / series.count, series.max);
        text += &format!("{event}: {count} latency spikes, {average} ms on average, {max} ms at worst.\n");
    }
    client.reply().verbatim(&text);
    Ok(())
}

fn forget(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let is_meant = |event: &str| args.len() == 2 || args[2..].contains(&event.as_bytes());
    client.reply().count(server.stats_mut().spikes().forget(is_meant));
    Ok(())
}

fn histogram(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let is_meant = |name: &str| {
        args.len() == 2
            || args[2..].iter().any(|arg| is(arg, name) || name.split('|').next().is_some_and(|parent| is(arg, parent)))
    };
    let chosen = table().entries().iter().filter(|row| is_meant(row.spec.name)).filter_map(|row| {
        // Buckets end at powers of two, in units of 1024 ns.
        let cumulative = server.stats().of(row.id).times.cumulative();
        let buckets: BTreeMap<_, _> =
            cumulative.map(|(nanos, total)| (nanos.next_power_of_two().max(1024) / 1000, total)).collect();
        Some((row.spec.name, *buckets.values().next_back()?, buckets))
    });
    let (chosen, reply) = (chosen.collect::<Vec<_>>(), client.reply());
    reply.map(chosen.len());
    for (name, calls, buckets) in chosen {
        reply.bulk(name.as_bytes());
        reply.map(2);
        reply.bulk(b"calls");
        reply.integer(calls as i64);
        reply.bulk(b"histogram_usec");
        reply.map(buckets.len());
        buckets.into_iter().flat_map(<[u64; 2]>::from).for_each(|number| reply.integer(number as i64));
    }
    Ok(())
}
