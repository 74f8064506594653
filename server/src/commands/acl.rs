//! ACL.

use std::path::Path;

use perdure_acl::commands as acl;
use perdure_store::command::Flags;
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use super::{ALWAYS, ServerCommand as Command, help_row, ok};
use crate::clients::{Client, ConnState};
use crate::config;
use crate::server::Server;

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

fn whoami(server: &mut Server, client: &mut Client, _: Args) -> Result {
    let name = server.access().acl().name(client.session.user);
    client.reply().bulk_or_null(name);
    Ok(())
}

fn cat(server: &mut Server, client: &mut Client, args: Args) -> Result {
    acl::cat(server.access().acl(), args, client.reply())
}

fn genpass(_: &mut Server, client: &mut Client, args: Args) -> Result {
    let fill = |bytes: &mut [u8]| getrandom::fill(bytes).map_err(|error| Error::new(format!("ERR {error}")));
    acl::genpass(args, fill, client.reply())
}

fn users(server: &mut Server, client: &mut Client, _: Args) -> Result {
    acl::users(server.access().acl(), client.reply())
}

fn list(server: &mut Server, client: &mut Client, _: Args) -> Result {
    acl::list(server.access().acl(), client.reply())
}

fn getuser(server: &mut Server, client: &mut Client, args: Args) -> Result {
    acl::getuser(server.access().acl(), args, client.reply())
}

/// Call after a change of the users.
fn close_outcasts(server: &mut Server, caller: &mut Client) {
    if !server.access().may_stay(caller) {
        caller.close(ConnState::Closing);
    }
    for conn in server.clients().table().conns_if(|client| !server.access().may_stay(client)) {
        server.clients_mut().table_mut().kill(conn);
    }
}

fn setuser(server: &mut Server, client: &mut Client, args: Args) -> Result {
    acl::setuser(server.access_mut().acl_mut(), args, client.reply())?;
    close_outcasts(server, client);
    Ok(())
}

fn deluser(server: &mut Server, client: &mut Client, args: Args) -> Result {
    acl::deluser(server.access_mut().acl_mut(), args, client.reply())?;
    close_outcasts(server, client);
    Ok(())
}

fn dryrun(server: &mut Server, client: &mut Client, args: Args) -> Result {
    acl::dryrun(server.access().acl(), args, client.session.db, client.reply())
}

fn log(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let now = server.now().unix_ms();
    acl::log(server.access_mut().log_mut(), args, now, client.reply())
}

fn file(server: &Server) -> Result<String> {
    Some(server.config().security.acl_file.clone()).filter(|path| !path.is_empty()).ok_or(Error::fixed(
        "ERR This instance is not configured to use an ACL file. You may want to specify users via the ACL SETUSER \
         command and then issue a CONFIG REWRITE (assuming you have a configuration file set) in order to store users \
         in the configuration.",
    ))
}

fn load(server: &mut Server, client: &mut Client, _: Args) -> Result {
    let path = file(server)?;
    server.access_mut().read_file(&path).map_err(|error| Error::new(format!("ERR {error}")))?;
    close_outcasts(server, client);
    ok(client)
}

fn save(server: &mut Server, client: &mut Client, _: Args) -> Result {
    let saved = config::replace_file(Path::new(&file(server)?), &server.access().acl().render_file());
    saved.map_err(|error| Error::new(format!("ERR There was an error trying to save the ACLs: {error}")))?;
    ok(client)
}
