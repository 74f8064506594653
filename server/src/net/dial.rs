//! A replica's handshake with its primary, and the download of a snapshot if it comes to that.

use std::sync::atomic::Ordering::Relaxed;

use perdure_formats::aof::{HistoryId, Lineage, LogOffset, Mark};
use perdure_formats::rdb::HEADER_LEN;

use super::listener::Stream;
use super::wire::{Result, Wire};
use crate::clients::Peer;
use crate::server::Dial;
use crate::shard::{Handshake, Snapshot};

const MARK_LEN: usize = 40;
const MAX_INFO_BYTES: usize = 1 << 20;

pub struct Dialled {
    pub id: u64,
    pub result: Result<(Handshake, Link)>,
}

pub struct Link {
    pub stream: Box<dyn Stream>,
    pub peer: Peer,
    /// What has come of the primary's stream.
    pub received: Vec<u8>,
}

pub fn run(dial: Dial) -> Dialled {
    Dialled { id: dial.request.id, result: shake_hands(dial) }
}

fn unexpected(request: &str, reply: &str) -> String {
    format!("it answers {request} with: {:.200}", reply.trim_start_matches('-'))
}

fn shake_hands(mut dial: Dial) -> Result<(Handshake, Link)> {
    let mut wire = Wire::open(&dial)?;
    let is_perdure = greet(&mut wire, &dial)?;
    let told = if is_perdure { None } else { last_mark(&mut wire)? };
    let (asked, first_byte) =
        dial.request.resume.map_or(("?".into(), -1), |(id, offset)| (id.to_string(), offset.0 as i64 + 1));
    let words = ["PSYNC", &asked, &first_byte.to_string(), "FAILOVER"];
    let reply = wire.ask(&words[..if dial.request.is_failover { 4 } else { 3 }])?;
    let refusal = || unexpected("PSYNC", &reply);
    let id = |text: &str| text.parse::<HistoryId>().map_err(|_| refusal());
    let (lineage, offset) = match (&reply.split(' ').collect::<Vec<_>>()[..], dial.request.resume) {
        (["+CONTINUE"], Some((history, _))) => (Lineage::root(history), None),
        (["+CONTINUE", history], Some((asked, _))) if id(history)? == asked => (Lineage::root(asked), None),
        (["+CONTINUE", history], Some((asked, offset))) => {
            let mut lineage = Lineage::root(asked);
            lineage.apply(Mark { history: id(history)?, offset, term: 0, parent: Some(asked) });
            (lineage, None)
        }
        (["+FULLRESYNC", history, offset], _) => {
            let (history, offset) = (id(history)?, LogOffset(offset.parse().map_err(|_| refusal())?));
            let mark = told.filter(|mark| mark.history == history && mark.offset <= offset);
            (mark.map_or(Lineage::root(history), Lineage::from), Some(offset))
        }
        _ => return Err(refusal()),
    };
    let lineage =
        if is_perdure { wire.line()?.trim_start_matches('+').parse().map_err(|_| refusal())? } else { lineage };
    let snapshot = match offset {
        Some(offset) => {
            dial.request.progress.is_syncing.store(true, Relaxed);
            download(&mut wire, &mut dial, is_perdure)?;
            let contents = dial.download.verify(|| wire.keep_alive())?;
            Some(Snapshot { offset, download: dial.download, contents })
        }
        None => None,
    };
    let (peer, received) = (wire.peer(), std::mem::take(&mut wire.received));
    Ok((Handshake { is_perdure, lineage, snapshot }, Link { stream: wire.into_stream()?, peer, received }))
}

/// Returns whether the primary is a Perdure server.
fn greet(wire: &mut Wire, dial: &Dial) -> Result<bool> {
    let (settings, credentials) = (&dial.settings, &dial.request.credentials);
    if !settings.password.is_empty() {
        let user = Some(settings.user.as_bytes()).filter(|user| !user.is_empty());
        let words: Vec<_> = [&b"AUTH"[..]].into_iter().chain(user).chain([&settings.password[..]]).collect();
        let reply = wire.ask(&words)?;
        if reply != "+OK" {
            // A server that does not know AUTH would quote the password.
            let code = reply.split(' ').next().unwrap_or_default();
            return Err(format!("{}. Check masteruser and masterauth", unexpected("AUTH", code)));
        }
    }
    let reply = wire.ask(&["REPLCONF", "listening-port", &dial.port.to_string(), "capa", "eof", "capa", "psync2"])?;
    if reply != "+OK" {
        let advice = if reply.starts_with("-NOAUTH") { " Set masterauth" } else { "" };
        return Err(unexpected("REPLCONF", &reply) + advice);
    }
    if !settings.announced_ip.is_empty() {
        wire.ask(&["REPLCONF", "ip-address", &settings.announced_ip])?;
    }
    let (member, group, term) = (&credentials.member, &credentials.group, &credentials.term.to_string());
    let is_perdure = wire.ask(&["REPLCONF", "perdure", "1", "member", member, "group", group, "term", term])? == "+OK";
    if settings.is_managed && !is_perdure {
        return Err("it is not a Perdure server".into());
    }
    if !is_perdure {
        // Valkey sends only what a replica of this version can read. Redis refuses the option.
        wire.ask(&["REPLCONF", "version", "9.0.0"])?;
    }
    Ok(is_perdure)
}

/// Where a Redis began its history, if it tells. That shows how much of our log it shares.
fn last_mark(wire: &mut Wire) -> Result<Option<Mark>> {
    let reply = wire.ask(&["INFO", "replication"])?;
    let Some(len) = reply.strip_prefix('$') else { return Ok(None) };
    let len = len.parse().ok().filter(|&len| len <= MAX_INFO_BYTES).ok_or_else(|| unexpected("INFO", &reply))?;
    while wire.received.len() < len {
        wire.receive()?;
    }
    let text = String::from_utf8_lossy(wire.received.drain(..len).as_slice()).into_owned();
    let field = |name: &str| text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    let mark = || {
        let offset = LogOffset(field("second_repl_offset")?.parse::<u64>().ok()?.checked_sub(1)?);
        let (history, parent) = (field("master_replid")?.parse().ok()?, field("master_replid2")?.parse().ok()?);
        Some(Mark { history, offset, term: 0, parent: Some(parent) })
    };
    Ok(mark())
}

/// A snapshot comes after its length, or ends with a mark. Nothing follows the mark until we acknowledge.
fn download(wire: &mut Wire, dial: &mut Dial, is_perdure: bool) -> Result {
    let line = wire.line()?;
    let mark = line.strip_prefix("$EOF:").map(str::as_bytes).filter(|mark| mark.len() == MARK_LEN);
    let length = line.strip_prefix('$').and_then(|digits| digits.parse::<usize>().ok());
    let mut left = mark.map_or(length, |_| Some(usize::MAX)).ok_or_else(|| unexpected("PSYNC", &line))?;
    let trailer = mark.map_or(0, |_| MARK_LEN + if is_perdure { HEADER_LEN } else { 0 });
    loop {
        let len = wire.received.len().saturating_sub(trailer).min(left);
        dial.download.append(wire.received.drain(..len).as_slice()).map_err(|error| error.to_string())?;
        dial.request.progress.bytes.fetch_add(len as u64, Relaxed);
        left -= len;
        if left == 0 {
            return Ok(());
        }
        if wire.received.len() == trailer && mark.is_some_and(|mark| wire.received.ends_with(mark)) {
            let header = &std::mem::take(&mut wire.received)[..trailer - MARK_LEN];
            return dial.download.replace_header(header).map_err(|error| error.to_string());
        }
        wire.receive()?;
    }
}
