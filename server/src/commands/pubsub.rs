//! Publishing and subscribing.

use perdure_store::command::{Categories, Flags, KeySpec};
use perdure_store::context::Args;
use perdure_store::error::Result;
use perdure_store::glob;

use super::{ALWAYS, ANY_TIME, ServerCommand as Command, help_row};
use crate::engine::{Client, Engine, Topic};

const ASKS: Flags = ANY_TIME.union(Flags::PUBSUB);
const LISTENS: Flags = ALWAYS.union(Flags::PUBSUB);
const SENDS: Flags = ASKS.union(Flags::FAST).union(Flags::MAY_REPLICATE);

pub const COMMANDS: &[Command] = &[
    Command::new("subscribe", -2, subscribe, "Listens to channels.").flag(LISTENS),
    Command::new("psubscribe", -2, subscribe, "Listens to the channels that match patterns.").flag(LISTENS),
    Command::new("ssubscribe", -2, subscribe, "Listens to shard channels.")
        .flag(LISTENS)
        .key_specs(KeySpec::SHARD_CHANNELS),
    Command::new("unsubscribe", -1, unsubscribe, "Stops listening to channels.").flag(LISTENS),
    Command::new("punsubscribe", -1, unsubscribe, "Stops listening to patterns.").flag(LISTENS),
    Command::new("sunsubscribe", -1, unsubscribe, "Stops listening to shard channels.")
        .flag(LISTENS)
        .key_specs(KeySpec::SHARD_CHANNELS),
    Command::new("publish", 3, publish, "Sends a message to a channel.").flag(SENDS),
    Command::new("spublish", 3, publish, "Sends a message to a shard channel.")
        .flag(SENDS)
        .key_specs(KeySpec::SHARD_CHANNEL),
    Command::parent("pubsub", PUBSUB, "Describes subscriptions."),
];

const PUBSUB: &[Command] = &[
    Command::new("pubsub|channels", -2, channels, "Lists the channels that have subscribers.").flag(ASKS),
    Command::new("pubsub|shardchannels", -2, channels, "Lists the shard channels that have subscribers.").flag(ASKS),
    Command::new("pubsub|numsub", -2, numsub, "Counts the subscribers of channels.").flag(ASKS),
    Command::new("pubsub|shardnumsub", -2, numsub, "Counts the subscribers of shard channels.").flag(ASKS),
    Command::new("pubsub|numpat", 2, numpat, "Counts the patterns that have subscribers.").flag(ASKS),
    help_row("pubsub|help").categories(Categories::empty()),
];

/// A name's topic shows in what stands before its verb.
fn topic_of(name: &[u8]) -> Topic {
    match [name[0], name[1]].map(|letter| letter.to_ascii_lowercase()) {
        [b'p', b's'] => Topic::Pattern,
        [b'p', b'u'] if name.len() > "publish".len() => Topic::Pattern,
        [b's', b's' | b'p' | b'h'] => Topic::Shard,
        [b's', b'u'] if name.len() > "subscribe".len() => Topic::Shard,
        _ => Topic::Channel,
    }
}

fn subscribe(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    args[1..].iter().for_each(|name| engine.subscribe(client, topic_of(args[0]), name));
    Ok(())
}

fn unsubscribe(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    engine.unsubscribe(client, topic_of(args[0]), &args[1..]);
    Ok(())
}

fn publish(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let count = engine.publish(topic_of(args[0]), args[1], args[2]);
    // The way to the replicas is the log, whose last room is for deletes.
    if !engine.persistence().is_disk_full() {
        engine.pass_on(args);
    }
    client.reply().count(count);
    Ok(())
}

fn channels(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    if args.len() > 3 {
        return Err(super::bad_subcommand(args));
    }
    let names = engine.subscribers().names(topic_of(args[1]));
    let names: Vec<_> = names.filter(|name| args.get(2).is_none_or(|pattern| glob::matches(pattern, name))).collect();
    client.reply().array(names.len());
    names.into_iter().for_each(|name| client.reply().bulk(name));
    Ok(())
}

fn numsub(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    client.reply().array(2 * args[2..].len());
    for name in &args[2..] {
        client.reply().bulk(name);
        client.reply().count(engine.subscribers().count(topic_of(args[1]), name));
    }
    Ok(())
}

fn numpat(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    client.reply().count(engine.subscribers().names(Topic::Pattern).len());
    Ok(())
}
