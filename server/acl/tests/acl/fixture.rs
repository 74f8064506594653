//! An [`Acl`] over the store's commands, which answers ACL calls as a server would.

use perdure_acl::{Acl, Denial, UserId, commands};
use perdure_formats::resp::{Protocol, ReplyBuffer};
use perdure_harness::{Client, Kind, Reply, Server};
use perdure_store::command::{Command, Flags, Group, Keys, Reach, Spec};
use perdure_store::commands::FAMILIES;
use perdure_store::error::Result;

pub const DATABASES: usize = 3;

/// The rows of the store, each command before its subcommands.
pub fn store_rows() -> impl Iterator<Item = (Spec, Group)> {
    FAMILIES.iter().flat_map(|&(group, family)| {
        let rows = family.iter().flat_map(|command| [command].into_iter().chain(command.subcommands));
        rows.map(move |row| (row.spec, group))
    })
}

/// The store's rows, and stand-ins for those of the server's that permissions treat specially.
pub fn rows() -> Vec<(Spec, Group)> {
    let row = |name, arity| Command::new(name, arity, (), "");
    let script_keys = Keys::Counted { at: 2, leading: false };
    let others = [
        (row("auth", -2).fast().flag(Flags::NO_AUTH), Group::Connection),
        (row("ping", -1).fast(), Group::Connection),
        (row("select", 2).fast().reach(Reach::Databases { from: 1, count: 1 }), Group::Connection),
        (row("publish", 3).fast().reach(Reach::OneChannel), Group::PubSub),
        (row("spublish", 3).fast().reach(Reach::OneChannel), Group::PubSub),
        (row("subscribe", -2).reach(Reach::Channels), Group::PubSub),
        (row("ssubscribe", -2).reach(Reach::Channels), Group::PubSub),
        (row("psubscribe", -2).reach(Reach::ChannelPatterns), Group::PubSub),
        (row("unsubscribe", -1), Group::PubSub),
        (row("eval", -3).keys_by(script_keys), Group::Scripting),
        (row("eval_ro", -3).reads().keys_by(script_keys), Group::Scripting),
    ];
    store_rows().chain(others.map(|(row, group)| (row.spec, group))).collect()
}

pub fn new_acl() -> Acl {
    Acl::new(rows(), DATABASES)
}

pub fn valkey() -> (Server, Client) {
    let server = Server::new(Kind::Valkey).with("databases", &DATABASES.to_string()).started();
    let mut client = server.client();
    client.run("HELLO 3");
    (server, client)
}

pub fn words(line: &str) -> Vec<&[u8]> {
    line.split(' ').map(str::as_bytes).collect()
}

/// What a client would read, in RESP3.
pub fn reply_of(write: impl FnOnce(&mut ReplyBuffer) -> Result) -> Reply {
    let mut reply = ReplyBuffer::new(Protocol::Resp3);
    if let Err(error) = write(&mut reply) {
        reply.error(error.text());
    }
    let mut bytes = reply.as_bytes();
    let read = Reply::read(&mut bytes).expect("the reply is well formed");
    assert_eq!(bytes, b"", "there is one reply");
    read
}

pub fn call(acl: &mut Acl, args: &[&[u8]], db: usize) -> Reply {
    reply_of(|reply| match args[1] {
        b"cat" => commands::cat(acl, args, reply),
        b"deluser" => commands::deluser(acl, args, reply),
        b"dryrun" => commands::dryrun(acl, args, db, reply),
        b"getuser" => commands::getuser(acl, args, reply),
        b"list" => commands::list(acl, reply),
        b"setuser" => commands::setuser(acl, args, reply),
        b"users" => commands::users(acl, reply),
        other => panic!("no subcommand {other:?}"),
    })
}

pub fn ask(acl: &mut Acl, line: &str) -> Reply {
    call(acl, &words(line), 0)
}

pub fn set_user(acl: &mut Acl, name: &str, rules: &str) -> UserId {
    acl.set_user(name.as_bytes(), &words(rules)).expect("the rules are valid")
}

pub fn check(acl: &Acl, user: UserId, line: &str) -> std::result::Result<(), Denial> {
    let args = words(line);
    let row = rows().iter().position(|(spec, _)| spec.name.as_bytes() == args[0]).expect("the command has a row");
    acl.check(user, row, &args, 0)
}
