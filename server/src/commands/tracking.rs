//! The subcommands of CLIENT that control client-side caching.

use perdure_store::commands::arguments::{Options, integer, keyword};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};

use super::ok;
use crate::clients::{Client, Tracking, TrackingMode};
use crate::server::Server;

#[derive(Default)]
struct Asked {
    tracking: Tracking,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    prefixes: Vec<Vec<u8>>,
}

fn parse(server: &Server, client: &Client, args: Args) -> Result<Asked> {
    let (mut asked, mut options) = (Asked::default(), Options::new(args));
    while let Ok(option) = options.value() {
        match keyword(option).as_bytes() {
            b"REDIRECT" if asked.tracking.redirect.is_some() => {
                return Err(Error::fixed("ERR A client can only redirect to a single other client"));
            }
            b"REDIRECT" => {
                let id = integer(options.value()?)?;
                let target = server.clients().table().iter().chain([client]).find(|other| other.id() as i64 == id);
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

fn choose_mode(asked: &Asked, old: Option<TrackingMode>) -> Result<TrackingMode> {
    const SWITCH: &str = "before disabling tracking for this client, and then re-enabling it with a different mode.";
    match (asked.broadcast, asked.opt_in, asked.opt_out, old) {
        (false, ..) if !asked.prefixes.is_empty() => {
            Err(Error::fixed("ERR PREFIX option requires BCAST mode to be enabled"))
        }
        (broadcast, _, _, Some(old)) if broadcast != (old == TrackingMode::Broadcast) => {
            Err(Error::new(format!("ERR You can't switch BCAST mode on/off {SWITCH}")))
        }
        (true, false, false, _) => Ok(TrackingMode::Broadcast),
        (true, ..) => Err(Error::fixed("ERR OPTIN and OPTOUT are not compatible with BCAST")),
        (_, true, true, _) => Err(Error::fixed("ERR You can't specify both OPTIN mode and OPTOUT mode")),
        (_, true, _, Some(TrackingMode::OptOut)) | (_, _, true, Some(TrackingMode::OptIn)) => {
            Err(Error::new(format!("ERR You can't switch OPTIN/OPTOUT mode {SWITCH}")))
        }
        (_, true, ..) => Ok(TrackingMode::OptIn),
        (_, _, true, _) => Ok(TrackingMode::OptOut),
        _ => Ok(TrackingMode::Reads),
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

pub fn tracking(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let asked = parse(server, client, &args[3..])?;
    let tracking = match keyword(args[2]).as_bytes() {
        b"OFF" => None,
        b"ON" => {
            let old = server.clients().tracking().of(client);
            let mode = choose_mode(&asked, old.map(|old| old.mode))?;
            let old = old.cloned().unwrap_or_default();
            refuse_overlaps(&asked.prefixes, &old)?;
            let mut prefixes = old.prefixes;
            prefixes.extend((mode == TrackingMode::Broadcast && asked.prefixes.is_empty()).then(Vec::new));
            prefixes.extend(asked.prefixes);
            Some(Tracking { mode, prefixes, ..asked.tracking })
        }
        _ => return Err(Error::SYNTAX),
    };
    if let Some(garbage) = server.clients_mut().tracking_mut().set(client, tracking) {
        server.persistence().discard(garbage);
    }
    ok(client)
}

pub fn caching(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let tracking = server.clients().tracking().of(client).ok_or(Error::fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    match (keyword(args[2]).as_bytes(), tracking.mode) {
        (b"YES", TrackingMode::OptIn) | (b"NO", TrackingMode::OptOut) => {}
        (b"YES", _) => {
            return Err(Error::fixed("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode."));
        }
        (b"NO", _) => {
            return Err(Error::fixed("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode."));
        }
        _ => return Err(Error::SYNTAX),
    }
    server.clients_mut().tracking_mut().set_opted(client, true);
    ok(client)
}

pub fn getredir(server: &mut Server, client: &mut Client, _: Args) -> Result {
    let id = server.facts(client).redirect();
    client.reply().integer(id);
    Ok(())
}

pub fn trackinginfo(server: &mut Server, client: &mut Client, _: Args) -> Result {
    let (known, redirect) = (server.clients().tracking().of(client), server.facts(client).redirect());
    let tracking = known.cloned().unwrap_or_default();
    let flags = [
        (if known.is_some() { "on" } else { "off" }, true),
        ("bcast", tracking.mode == TrackingMode::Broadcast),
        ("optin", tracking.mode == TrackingMode::OptIn),
        ("optout", tracking.mode == TrackingMode::OptOut),
        (if tracking.mode == TrackingMode::OptIn { "caching-yes" } else { "caching-no" }, tracking.has_opted),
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
