//! The reply to a HELP subcommand, made from the command table.

use perdure_formats::resp::ReplyBuffer;

use crate::command::Command;

/// Lists the subcommands of `parent`, which is in upper case.
pub fn reply<H>(reply: &mut ReplyBuffer, parent: &str, subcommands: &[Command<H>]) {
    reply.array(1 + 2 * subcommands.len());
    reply.simple(&format!("{parent} <subcommand> [<arg> ...], where the subcommand is one of:"));
    for command in subcommands {
        reply.simple(&command.spec.name.rsplit('|').next().unwrap_or_default().to_ascii_uppercase());
        reply.simple(&format!("    {}", command.spec.summary));
    }
}
