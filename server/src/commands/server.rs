//! Commands that describe the server.

use perdure_store::command::{Replay, Traits};
use perdure_store::context::Args;
use perdure_store::error::Result;

use super::{ANY_TIME, ServerCommand as Command};
use crate::clients::Client;
use crate::server::Server;

pub const COMMANDS: &[Command] = &[
    Command::new("info", -1, info, "Describes the server, by section.")
        .flag(ANY_TIME)
        .dangerous()
        .traits(Traits::WHILE_DRAINING),
    Command::new("time", 1, time, "Gives the server's time, as seconds and microseconds.")
        .flag(ANY_TIME)
        .fast()
        .replay(Replay::Time),
];

fn info(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let text = super::info::render(server, client, &args[1..]);
    client.reply().verbatim(&text);
    Ok(())
}

fn time(server: &mut Server, client: &mut Client, _: Args) -> Result {
    let (wall, reply) = (server.now().wall, client.reply());
    reply.array(2);
    reply.bulk_integer(wall.as_secs() as i64);
    reply.bulk_integer(wall.subsec_micros().into());
    Ok(())
}
