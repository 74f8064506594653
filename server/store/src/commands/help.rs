//! The reply to a HELP subcommand, made from the command table.

use perdure_formats::resp::ReplyBuffer;

use crate::command::{Command, Spec};

/// Lists the subcommands of `parent`, which is in upper case.
pub fn reply<H>(reply: &mut ReplyBuffer, parent: &str, subcommands: &[Command<H>]) {
    list(reply, parent, subcommands.iter().map(|command| &command.spec));
}

/// As [`reply`], from the subcommands' specs.
pub fn list<'a>(reply: &mut ReplyBuffer, parent: &str, subcommands: impl ExactSizeIterator<Item = &'a Spec>) {
    reply.array(1 + 2 * subcommands.len());
    reply.simple(&format!("{parent} <subcommand> [<arg> ...], where the subcommand is one of:"));
    for spec in subcommands {
        reply.simple(&spec.name.rsplit('|').next().unwrap_or_default().to_ascii_uppercase());
        reply.simple(&format!("    {}", spec.summary));
    }
}
