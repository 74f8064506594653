//! The subcommands of CLIENT that control client-side caching.

use perdure_store::commands::arguments::{Options, integer, keyword};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};

use super::ok;
use crate::engine::{Client, Engine, Mode, Tracking};

#[derive(Default)]
struct Asked {
    tracking: Tracking,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    prefixes: Vec<Vec<u8>>,
}

fn parse(engine: &Engine, client: &Client, args: Args) -> Result<Asked> {
    let (mut asked, mut options) = (Asked::default(), Options::new(args));
    while let Ok(option) = options.value() {
        match keyword(option).as_bytes() {
            b"REDIRECT" if asked.tracking.redirect.is_some() => {
                return Err(Error::fixed("ERR A client can only redirect to a single other client"));
            }
            b"REDIRECT" => {
                let id = integer(options.value()?)?;
                let target = engine.clients().iter().chain([client]).find(|other| other.id as i64 == id);
                let target = target.ok_or(Error::fixed("ERR The client ID you want redirect to does not exist"))?;
                asked.tracking.redirect = Some(target.handle());
            }
            b"BCAST" => asked.broadcast = true,
            b"OPTIN" => asked.opt_in = true,
            b"OPTOUT" => asked.opt_out = true,
            b"NOLOOP" => asked.tracking.no_loop = true,
            b"PREFIX" => asked.prefixes.push(options.value()?.to_vec()),
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(asked)
}

fn choose_mode(asked: &Asked, old: Option<Mode>) -> Result<Mode> {
    const SWITCH: &str = "before disabling tracking for this client, and then re-enabling it with a different mode.";
    match (asked.broadcast, asked.opt_in, asked.opt_out, old) {
        (false, ..) if !asked.prefixes.is_empty() => {
            Err(Error::fixed("ERR PREFIX option requires BCAST mode to be enabled"))
        }
        (broadcast, _, _, Some(old)) if broadcast != (old == Mode::Broadcast) => {
            Err(Error::new(format!("ERR You can't switch BCAST mode on/off {SWITCH}")))
        }
        (true, false, false, _) => Ok(Mode::Broadcast),
        (true, ..) => Err(Error::fixed("ERR OPTIN and OPTOUT are not compatible with BCAST")),
        (_, true, true, _) => Err(Error::fixed("ERR You can't specify both OPTIN mode and OPTOUT mode")),
        (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => {
            Err(Error::new(format!("ERR You can't switch OPTIN/OPTOUT mode {SWITCH}")))
        }
        (_, true, ..) => Ok(Mode::OptIn),
        (_, _, true, _) => Ok(Mode::OptOut),
        _ => Ok(Mode::Reads),
    }
}

fn refuse_overlaps(new: &[Vec<u8>], old: &Tracking) -> Result {
    for (index, prefix) in new.iter().enumerate() {
        let existing = old.prefixes.iter().map(|other| ("an existing", other));
        let mut others = existing.chain(new[index + 1..].iter().map(|other| ("another provided", other)));
        if let Some((kind, other)) = others.find(|(_, other)| other.starts_with(prefix) || prefix.starts_with(other)) {
            return Err(Error::new(format!(
                "ERR Prefix '{}' overlaps with {kind} prefix '{}'. Prefixes for a single client must not overlap.",
                quoted(prefix),
                quoted(other)
            )));
        }
    }
    Ok(())
}

pub fn tracking(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let asked = parse(engine, client, &args[3..])?;
    let tracking = match keyword(args[2]).as_bytes() {
        b"OFF" => None,
        b"ON" => {
            let old = engine.caches().of(client);
            let mode = choose_mode(&asked, old.map(|old| old.mode))?;
            let old = old.cloned().unwrap_or_default();
            refuse_overlaps(&asked.prefixes, &old)?;
            let mut prefixes = old.prefixes;
            prefixes.extend((mode == Mode::Broadcast && asked.prefixes.is_empty()).then(Vec::new));
            prefixes.extend(asked.prefixes);
            Some(Tracking { mode, prefixes, ..asked.tracking })
        }
        _ => return Err(Error::SYNTAX),
    };
    engine.set_tracking(client, tracking);
    ok(client)
}

pub fn caching(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let tracking = engine.caches().of(client).cloned().ok_or(Error::fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    match (keyword(args[2]).as_bytes(), tracking.mode) {
        (b"YES", Mode::OptIn) | (b"NO", Mode::OptOut) => {}
        (b"YES", _) => {
            return Err(Error::fixed("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode."));
        }
        (b"NO", _) => {
            return Err(Error::fixed("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode."));
        }
        _ => return Err(Error::SYNTAX),
    }
    engine.set_tracking(client, Some(Tracking { has_opted: true, ..tracking }));
    ok(client)
}

/// The id that invalidations go to: 0 for the client itself, -1 if it is not tracking.
pub fn redirect_of(engine: &Engine, client: &Client) -> i64 {
    engine.caches().of(client).map_or(-1, |tracking| tracking.redirect.map_or(0, |target| target.id as i64))
}

pub fn getredir(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    let id = redirect_of(engine, client);
    client.reply().integer(id);
    Ok(())
}

pub fn trackinginfo(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    let (known, redirect) = (engine.caches().of(client), redirect_of(engine, client));
    let tracking = known.cloned().unwrap_or_default();
    let flags = [
        (if known.is_some() { "on" } else { "off" }, true),
        ("bcast", tracking.mode == Mode::Broadcast),
        ("optin", tracking.mode == Mode::OptIn),
        ("optout", tracking.mode == Mode::OptOut),
        (if tracking.mode == Mode::OptIn { "caching-yes" } else { "caching-no" }, tracking.has_opted),
        ("noloop", tracking.no_loop),
        ("broken_redirect", tracking.is_redirect_broken),
    ];
    let (flags, reply) = (flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)), client.reply());
    reply.map(3);
    reply.bulk(b"flags");
    reply.set(flags.clone().count());
    flags.for_each(|flag| reply.bulk(flag.as_bytes()));
    reply.bulk(b"redirect");
    reply.integer(redirect);
    reply.bulk(b"prefixes");
    reply.array(tracking.prefixes.len());
    tracking.prefixes.iter().for_each(|prefix| reply.bulk(prefix));
    Ok(())
}
