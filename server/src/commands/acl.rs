//! ACL.

use std::path::Path;

use perdure_acl::commands as acl;
use perdure_store::command::Flags;
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use super::{ALWAYS, ServerCommand as Command, help_row, ok};
use crate::config;
use crate::engine::{Client, Engine, read_acl_file};

const ADMIN: Flags = ALWAYS.union(Flags::ADMIN);

pub const COMMANDS: &[Command] = &[Command::parent("acl", ACL, "Manages users and their permissions.")];

const ACL: &[Command] = &[
    Command::new("acl|whoami", 2, whoami, "Gives the connection's user.").flag(ALWAYS),
    Command::new("acl|cat", -2, cat, "Lists the categories, or the commands of one.").flag(ALWAYS),
    Command::new("acl|genpass", -2, genpass, "Makes up a password.").flag(ALWAYS),
    Command::new("acl|users", 2, users, "Lists the users' names.").flag(ADMIN),
    Command::new("acl|list", 2, list, "Lists the users with their rules.").flag(ADMIN),
    Command::new("acl|getuser", 3, getuser, "Describes a user.").flag(ADMIN).secrets(|_, index| index > 1),
    Command::new("acl|setuser", -3, setuser, "Makes or changes a user.").flag(ADMIN).secrets(|_, index| index > 1),
    Command::new("acl|deluser", -3, deluser, "Removes users, and closes their connections.")
        .flag(ADMIN)
        .secrets(|_, index| index > 1),
    Command::new("acl|dryrun", -4, dryrun, "Says whether a user may make a call.").flag(ADMIN),
    Command::new("acl|log", -2, log, "Gives or forgets the latest refusals.").flag(ADMIN),
    Command::new("acl|load", 2, load, "Replaces the users with those of the ACL file.").flag(ADMIN),
    Command::new("acl|save", 2, save, "Writes the users to the ACL file.").flag(ADMIN),
    help_row("acl|help"),
];

fn whoami(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    let name = engine.acl().name(client.user);
    client.reply().bulk_or_null(name);
    Ok(())
}

fn cat(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    acl::cat(engine.acl(), args, client.reply())
}

fn genpass(_: &mut Engine, client: &mut Client, args: Args) -> Result {
    let fill = |bytes: &mut [u8]| getrandom::fill(bytes).map_err(|error| Error::new(format!("ERR {error}")));
    acl::genpass(args, fill, client.reply())
}

fn users(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    acl::users(engine.acl(), client.reply())
}

fn list(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    acl::list(engine.acl(), client.reply())
}

fn getuser(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    acl::getuser(engine.acl(), args, client.reply())
}

fn setuser(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    engine.change_users(client, |users, client| acl::setuser(users, args, client.reply()))
}

fn deluser(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    engine.change_users(client, |users, client| acl::deluser(users, args, client.reply()))
}

fn dryrun(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    acl::dryrun(engine.acl(), args, client.db, client.reply())
}

fn log(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let now = engine.now().unix_ms();
    acl::log(engine.acl_log_mut(), args, now, client.reply())
}

fn file(engine: &Engine) -> Result<String> {
    Some(engine.config().security.acl_file.clone()).filter(|path| !path.is_empty()).ok_or(Error::fixed(
        "ERR This instance is not configured to use an ACL file. You may want to specify users via the ACL SETUSER \
         command and then issue a CONFIG REWRITE (assuming you have a configuration file set) in order to store users \
         in the configuration.",
    ))
}

fn load(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    let path = file(engine)?;
    engine.change_users(client, |users, _| {
        read_acl_file(users, &path).map_err(|error| Error::new(format!("ERR {error}")))
    })?;
    ok(client)
}

fn save(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    let saved = config::replace_file(Path::new(&file(engine)?), &engine.acl().render_file());
    saved.map_err(|error| Error::new(format!("ERR There was an error trying to save the ACLs: {error}")))?;
    ok(client)
}
