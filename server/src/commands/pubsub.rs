//! Publishing and subscribing.

use perdure_store::command::{Categories, Flags, KeySpec, Reach, Replay, Traits};
use perdure_store::context::Args;
use perdure_store::error::Result;
use perdure_store::glob;

use super::{ALWAYS, ANY_TIME, ServerCommand as Command, ServerHandler, help_row};
use crate::clients::{Client, Topic};
use crate::server::Server;

const ASKS: Flags = ANY_TIME.union(Flags::PUBSUB);
const LISTENS: Flags = ALWAYS.union(Flags::PUBSUB);
const SENDS: Flags = ASKS.union(Flags::FAST).union(Flags::MAY_REPLICATE);

const fn listens(name: &'static str, arity: i8, handler: ServerHandler, summary: &'static str) -> Command {
    Command::new(name, arity, handler, summary).flag(LISTENS).traits(Traits::WHILE_SUBSCRIBED).traits(Traits::PUSHES)
}

pub const COMMANDS: &[Command] = &[
    listens("subscribe", -2, subscribe::<CHANNEL>, "Listens to channels.").reach(Reach::Channels),
    listens("psubscribe", -2, subscribe::<PATTERN>, "Listens to the channels that match patterns.")
        .reach(Reach::ChannelPatterns),
    listens("ssubscribe", -2, subscribe::<SHARD>, "Listens to shard channels.")
        .reach(Reach::Channels)
        .key_specs(KeySpec::SHARD_CHANNELS),
    listens("unsubscribe", -1, unsubscribe::<CHANNEL>, "Stops listening to channels."),
    listens("punsubscribe", -1, unsubscribe::<PATTERN>, "Stops listening to patterns."),
    listens("sunsubscribe", -1, unsubscribe::<SHARD>, "Stops listening to shard channels.")
        .key_specs(KeySpec::SHARD_CHANNELS),
    Command::new("publish", 3, publish::<CHANNEL>, "Sends a message to a channel.")
        .flag(SENDS)
        .reach(Reach::OneChannel)
        .replay(Replay::Publish),
    Command::new("spublish", 3, publish::<SHARD>, "Sends a message to a shard channel.")
        .flag(SENDS)
        .reach(Reach::OneChannel)
        .replay(Replay::ShardPublish)
        .key_specs(KeySpec::SHARD_CHANNEL),
    Command::parent("pubsub", PUBSUB, "Describes subscriptions."),
];

const PUBSUB: &[Command] = &[
    Command::new("pubsub|channels", -2, channels::<CHANNEL>, "Lists the channels that have subscribers.").flag(ASKS),
    Command::new("pubsub|shardchannels", -2, channels::<SHARD>, "Lists the shard channels that have subscribers.")
        .flag(ASKS),
    Command::new("pubsub|numsub", -2, numsub::<CHANNEL>, "Counts the subscribers of channels.").flag(ASKS),
    Command::new("pubsub|shardnumsub", -2, numsub::<SHARD>, "Counts the subscribers of shard channels.").flag(ASKS),
    Command::new("pubsub|numpat", 2, numpat, "Counts the patterns that have subscribers.").flag(ASKS),
    help_row("pubsub|help").categories(Categories::empty()),
];

// A handler's parameter cannot be an enum, so it is an index into `Topic::ALL`.
const CHANNEL: usize = Topic::Channel as usize;
const PATTERN: usize = Topic::Pattern as usize;
const SHARD: usize = Topic::Shard as usize;

fn subscribe<const TOPIC: usize>(server: &mut Server, client: &mut Client, args: Args) -> Result {
    args[1..].iter().for_each(|name| server.clients_mut().subscribers_mut().subscribe(client, Topic::ALL[TOPIC], name));
    Ok(())
}

fn unsubscribe<const TOPIC: usize>(server: &mut Server, client: &mut Client, args: Args) -> Result {
    server.clients_mut().subscribers_mut().unsubscribe(client, Topic::ALL[TOPIC], &args[1..]);
    Ok(())
}

fn publish<const TOPIC: usize>(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let count = server.publish(Topic::ALL[TOPIC], args[1], args[2]);
    // The way to the replicas is the log, whose last room is for deletes.
    if !server.persistence().is_disk_full() {
        server.shard_mut().pass_on(args);
    }
    client.reply().count(count);
    Ok(())
}

fn channels<const TOPIC: usize>(server: &mut Server, client: &mut Client, args: Args) -> Result {
    if args.len() > 3 {
        return Err(super::bad_subcommand(args));
    }
    let names = server.clients().subscribers().names(Topic::ALL[TOPIC]);
    let names: Vec<_> = names.filter(|name| args.get(2).is_none_or(|pattern| glob::matches(pattern, name))).collect();
    client.reply().array(names.len());
    names.into_iter().for_each(|name| client.reply().bulk(name));
    Ok(())
}

fn numsub<const TOPIC: usize>(server: &mut Server, client: &mut Client, args: Args) -> Result {
    client.reply().array(2 * args[2..].len());
    for name in &args[2..] {
        client.reply().bulk(name);
        client.reply().count(server.clients().subscribers().count(Topic::ALL[TOPIC], name));
    }
    Ok(())
}

fn numpat(server: &mut Server, client: &mut Client, _: Args) -> Result {
    client.reply().count(server.clients().subscribers().names(Topic::Pattern).len());
    Ok(())
}
