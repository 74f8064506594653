//! The subcommands of ACL that need no file and no connection. Each takes the whole call, with its arity checked, and
//! writes one reply or returns an error having changed nothing.

use perdure_formats::resp::ReplyBuffer;
use perdure_store::UnixMs;
use perdure_store::command::Categories;
use perdure_store::commands::arguments::{integer, is};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};

use crate::denial::Reason;
use crate::password::hex;
use crate::selector::Selector;
use crate::user::DEFAULT_NAME;
use crate::{Acl, Log};

fn optional_argument<'a>(args: Args<'a>) -> Result<Option<&'a [u8]>> {
    if args.len() > 3 {
        let name = quoted(args[1]);
        return Err(Error::new(format!(
            "ERR unknown subcommand or wrong number of arguments for '{name}'. Try ACL HELP."
        )));
    }
    Ok(args.get(2).copied())
}

fn write_texts(reply: &mut ReplyBuffer, texts: impl Iterator<Item = impl AsRef<[u8]>>) {
    let texts: Vec<_> = texts.collect();
    reply.array(texts.len());
    texts.iter().for_each(|text| reply.bulk(text.as_ref()));
}

pub fn cat(acl: &Acl, args: Args, reply: &mut ReplyBuffer) -> Result {
    match optional_argument(args)? {
        None => write_texts(reply, Categories::all().names()),
        Some(name) => {
            let unknown = || Error::new(format!("ERR Unknown category '{}'", quoted(name)));
            let category = Categories::named(name).ok_or_else(unknown)?;
            let members = acl.setting.catalog.rows().iter().filter(|row| row.categories.contains(category));
            write_texts(reply, members.map(|row| row.spec.name));
        }
    }
    Ok(())
}

/// The caller then closes the connections of users who are gone.
pub fn deluser(acl: &mut Acl, args: Args, reply: &mut ReplyBuffer) -> Result {
    if args[2..].contains(&DEFAULT_NAME) {
        return Err(Error::fixed("ERR The 'default' user cannot be removed"));
    }
    reply.count(args[2..].iter().filter(|name| acl.remove(name)).count());
    Ok(())
}

/// `db` is the database of the connection that asks.
pub fn dryrun(acl: &Acl, args: Args, db: usize, reply: &mut ReplyBuffer) -> Result {
    let not_found = |what, name| Error::new(format!("ERR {what} '{}' not found", quoted(name)));
    let (catalog, call) = (&acl.setting.catalog, &args[3..]);
    let user = acl.find(args[2]).ok_or_else(|| not_found("User", args[2]))?;
    let row = catalog.resolve(call).ok_or_else(|| not_found("Command", call[0]))?;
    let spec = &catalog.rows()[row].spec;
    if !spec.accepts(call.len()) {
        return Err(Error::arity(spec.name));
    }
    match acl.check(user, row, call, db) {
        Err(denial) if !matches!(denial.reason, Reason::SortOption(_)) => reply.bulk(denial.verbose().as_bytes()),
        _ => reply.ok(),
    }
    Ok(())
}

/// `fill` must give bytes that are fit for secrets.
pub fn genpass(args: Args, fill: impl FnOnce(&mut [u8]) -> Result, reply: &mut ReplyBuffer) -> Result {
    let bits @ 1..=4096 = optional_argument(args)?.map_or(Ok(256), integer)? else {
        return Err(Error::fixed(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    };
    let digits = (bits as usize).div_ceil(4);
    let mut bytes = vec![0; digits.div_ceil(2)];
    fill(&mut bytes)?;
    reply.bulk(&hex(&bytes)[..digits]);
    Ok(())
}

pub fn getuser(acl: &Acl, args: Args, reply: &mut ReplyBuffer) -> Result {
    let Some(user) = acl.named(args[2]) else {
        reply.null();
        return Ok(());
    };
    reply.map(7);
    reply.bulk(b"flags");
    reply.set(user.flags().len());
    user.flags().into_iter().for_each(|flag| reply.bulk(flag));
    reply.bulk(b"passwords");
    write_texts(reply, user.passwords.iter().flatten().map(|password| password.to_hex()));
    write_fields(reply, &user.root);
    reply.bulk(b"selectors");
    reply.array(user.selectors.len());
    for selector in &user.selectors {
        reply.map(4);
        write_fields(reply, selector);
    }
    Ok(())
}

fn write_fields(reply: &mut ReplyBuffer, selector: &Selector) {
    for (name, text) in selector.fields() {
        reply.bulk(name.as_bytes());
        reply.bulk(&text);
    }
}

pub fn list(acl: &Acl, reply: &mut ReplyBuffer) -> Result {
    write_texts(reply, acl.users().map(|user| user.line()));
    Ok(())
}

pub fn log(log: &mut Log, args: Args, now: UnixMs, reply: &mut ReplyBuffer) -> Result {
    match optional_argument(args)? {
        Some(word) if is(word, "reset") => {
            log.clear();
            reply.ok();
        }
        count => log.write_latest(count.map_or(Ok(10), integer)?.max(0) as usize, now, reply),
    }
    Ok(())
}

/// The caller then closes the user's subscribers that have lost a channel.
pub fn setuser(acl: &mut Acl, args: Args, reply: &mut ReplyBuffer) -> Result {
    acl.set_user(args[2], &args[3..]).map_err(|error| Error::new(format!("ERR {error}")))?;
    reply.ok();
    Ok(())
}

pub fn users(acl: &Acl, reply: &mut ReplyBuffer) -> Result {
    write_texts(reply, acl.users().map(|user| &user.name));
    Ok(())
}
