//! MIGRATE. As in Redis, it holds up all clients until the other server has answered, so that a key is in one place.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use perdure_formats::number::Digits;
use perdure_formats::resp::write_command;
use perdure_store::command::{Access, KeySpec, Keys};
use perdure_store::commands::arguments::{Options, integer, keyword};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};
use perdure_store::room::Room;
use perdure_store::save;

use super::{ServerCommand as Command, follows, ok};
use crate::clients::Client;
use crate::server::Server;

const MAX_REPLY_BYTES: u64 = 4096;

pub const COMMANDS: &[Command] = &[Command::new("migrate", -6, migrate, "Moves or copies keys to another server.")
    .writes()
    .dangerous()
    .access(Access::TAKES)
    .key_specs(&[
        KeySpec::at(3, Access::TAKES),
        KeySpec::after("KEYS", -2, Access::TAKES.union(Access::INCOMPLETE)).to_the_end(),
    ])
    .keys_by(Keys::Found(|args| Plan::parse(args).map_or(3..4, |plan| plan.keys).collect()))
    .secrets(|args, index| index > 6 && (follows(args, index, "auth", 1) || follows(args, index, "auth2", 2)))];

struct Plan<'a> {
    keeps: bool,
    replaces: bool,
    credentials: Vec<&'a [u8]>,
    keys: std::ops::Range<usize>,
}

impl<'a> Plan<'a> {
    fn parse(args: Args<'a>) -> Result<Self> {
        let mut plan = Self { keeps: false, replaces: false, credentials: Vec::new(), keys: 3..4 };
        let mut options = Options::new(args.get(6..).unwrap_or_default());
        while let Ok(option) = options.value() {
            match keyword(option).as_bytes() {
                b"COPY" => plan.keeps = true,
                b"REPLACE" => plan.replaces = true,
                b"AUTH" => plan.credentials = vec![options.value()?],
                b"AUTH2" => plan.credentials = options.values::<2>()?.into(),
                b"KEYS" if args[3].is_empty() => {
                    return Ok(Self { keys: args.len() - options.rest().len()..args.len(), ..plan });
                }
                b"KEYS" => {
                    return Err(Error::fixed(
                        "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    ));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(plan)
    }
}

/// The other server.
struct Target(BufReader<TcpStream>);

impl Target {
    fn connect(host: &[u8], port: &[u8], timeout: Duration) -> io::Result<Self> {
        let port = String::from_utf8_lossy(port).parse::<u16>().map_err(io::Error::other)?;
        let mut addresses = (&*String::from_utf8_lossy(host), port).to_socket_addrs()?;
        let stream = addresses.find_map(|address| TcpStream::connect_timeout(&address, timeout).ok());
        let stream = stream.ok_or(io::ErrorKind::ConnectionRefused)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        Ok(Self(BufReader::new(stream)))
    }

    /// The outer error ends the connection; the inner one is the target's answer.
    fn call(&mut self, args: Args) -> Result<Result> {
        let (mut request, mut line) = (Vec::new(), String::new());
        write_command(&mut request, args);
        let written = self.0.get_mut().write_all(&request);
        written.map_err(|_| Error::fixed("IOERR error or timeout writing to target instance"))?;
        let read = (&mut self.0).take(MAX_REPLY_BYTES).read_line(&mut line);
        match line.strip_suffix("\r\n").filter(|_| read.is_ok()) {
            Some("+OK") => Ok(Ok(())),
            Some(other) => Ok(Err(Error::new(format!(
                "ERR Target instance replied with error: {}",
                other.trim_start_matches('-')
            )))),
            None => Err(Error::fixed("IOERR error or timeout reading to target instance")),
        }
    }
}

fn migrate(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let plan = Plan::parse(args)?;
    let timeout = Duration::from_millis(u64::try_from(integer(args[5])?).ok().filter(|&ms| ms > 0).unwrap_or(1000));
    let (db, now) = (Digits::new(integer(args[4])?), server.now().unix_ms());
    let keys = &args[plan.keys.clone()];
    if !keys.iter().any(|key| server.database(client.session.db).peek(key).is_some()) {
        client.reply().simple("NOKEY");
        return Ok(());
    }
    let target = Target::connect(args[1], args[2], timeout);
    let mut target = target.map_err(|_| Error::fixed("IOERR error or timeout connecting to the client"))?;
    if !plan.credentials.is_empty() {
        target.call(&[&[&b"AUTH"[..]], &plan.credentials[..]].concat())??;
    }
    target.call(&[b"SELECT", &db])??;
    let mut result = Ok(());
    for key in keys {
        let mut source = server.database(client.session.db);
        let Some(entry) = source.peek(key) else { continue };
        // The request is one more copy.
        Room::limited().check(save::dump_cost(entry) + entry.memory_usage())?;
        let (ttl, payload) = (Digits::new(entry.expiry().map_or(0, |at| (at - now).max(1))), save::dump(entry, true));
        let restore: [&[u8]; 5] = [b"RESTORE", key, &ttl, &payload, b"REPLACE"];
        let answer = target.call(&restore[..4 + usize::from(plan.replaces)])?;
        if answer.is_ok() && !plan.keeps {
            server.run_quietly(client, &[b"DEL", key]);
        }
        result = result.and(answer);
    }
    result.and_then(|()| ok(client))
}
