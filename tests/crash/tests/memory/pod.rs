//! A server as the operator runs it, and the data that the tests put in it.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use perdure_harness::{Client, Kind, MemoryLimit, Reply, Server, TIMEOUT, encode};

pub const KB: usize = 1 << 10;
pub const MB: usize = 1 << 20;

/// Not started yet. `maxmemory` is three quarters of the limit, and every write is synced.
pub fn pod(limit: usize) -> Option<Server> {
    let server = Server::new(Kind::Perdure).with_memory_limit(MemoryLimit::new(limit)?);
    Some(server.with("maxmemory", &(limit / 4 * 3).to_string()).with("appendonly", "yes"))
}

#[track_caller]
pub fn assert_alive(server: &Server) {
    assert_eq!(server.memory_limit().expect("it has a limit").kills(), 0, "the server was killed for its memory");
    assert_eq!(server.client().run("PING").text(), "PONG");
}

/// A value that is its own for each number.
pub fn value(number: usize, bytes: usize) -> String {
    format!("{number:09}.").repeat(bytes.div_ceil(10))[..bytes].to_owned()
}

/// Sends the commands in pipelines of about a megabyte, and returns how many were refused.
pub fn send_all(client: &mut Client, commands: impl Iterator<Item = Vec<String>>) -> usize {
    let (mut commands, mut refused) = (commands.peekable(), 0);
    while commands.peek().is_some() {
        let mut bytes = 0;
        let mut is_fitting = |command: &Vec<String>| {
            let fits = bytes < MB;
            bytes += command.iter().map(|arg| arg.len() + 16).sum::<usize>();
            fits
        };
        let batch: Vec<_> = std::iter::from_fn(|| commands.next_if(&mut is_fitting)).collect();
        client.send(&batch.iter().map(|command| encode(command)).collect::<Vec<_>>().concat());
        for reply in batch.iter().map(|_| client.read()).filter(Reply::is_error) {
            assert!(reply.is_error_starting("OOM"), "{reply:?}");
            refused += 1;
        }
    }
    refused
}

pub fn set(prefix: &str, number: usize, bytes: usize) -> Vec<String> {
    vec!["SET".into(), format!("{prefix}:{number}"), value(number, bytes)]
}

/// Adds strings until the data takes this much.
pub fn fill_to(client: &mut Client, bytes: usize) {
    let missing = bytes.saturating_sub(client.info_number("used_memory") as usize);
    send_all(client, (0..missing / (10 * KB + 100)).map(|number| set("filler", number, 10_000)));
}

pub const TYPES: [&str; 6] = ["string", "list", "hash", "set", "zset", "stream"];

/// Makes a key that is named after its type, with this many elements of this size.
pub fn add(client: &mut Client, kind: &str, elements: usize, bytes: usize) {
    let step = if matches!(kind, "string" | "stream") { 1 } else { 20 };
    let command = |first: usize| {
        let numbers = first..elements.min(first + step);
        let pairs = |name: fn(usize) -> String| numbers.clone().flat_map(move |n| [name(n), value(n, bytes)]).collect();
        let values = || numbers.clone().map(|number| value(number, bytes)).collect();
        let (name, args): (_, Vec<String>) = match kind {
            "string" => ("APPEND", values()),
            "list" => ("RPUSH", values()),
            "set" => ("SADD", values()),
            "hash" => ("HSET", pairs(|number| format!("f{number}"))),
            "zset" => ("ZADD", pairs(|number| (number / 2).to_string())),
            _ => ("XADD", vec![format!("{}-1", first + 1), "f".into(), value(first, bytes)]),
        };
        [name.to_owned(), kind.to_owned()].into_iter().chain(args).collect()
    };
    assert_eq!(send_all(client, (0..elements).step_by(step).map(command)), 0, "{kind}");
}

/// The command that reads all of the key that [`add`] has made.
pub fn read_all(kind: &str) -> Vec<&str> {
    match kind {
        "string" => vec!["GET", kind],
        "list" => vec!["LRANGE", kind, "0", "-1"],
        "hash" => vec!["HGETALL", kind],
        "set" => vec!["SMEMBERS", kind],
        "zset" => vec!["ZRANGE", kind, "0", "-1", "WITHSCORES"],
        _ => vec!["XRANGE", kind, "-", "+"],
    }
}

/// A client that keeps nothing of its replies, which may be gigabytes.
pub struct Sink(BufReader<TcpStream>);

impl Sink {
    pub fn to(port: u16) -> io::Result<Sink> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(Sink(BufReader::new(stream)))
    }

    pub fn send(&mut self, command: &[impl AsRef<[u8]>], times: usize) -> io::Result<()> {
        self.0.get_mut().write_all(&encode(command).repeat(times))
    }

    /// The bytes of all strings in the next reply, or the first error in it.
    pub fn read(&mut self) -> io::Result<Result<usize, String>> {
        let (mut values, mut bytes, mut error, mut line) = (1, 0, None, String::new());
        while values > 0 {
            line.clear();
            self.0.read_line(&mut line)?;
            let (marker, rest) = line.strip_suffix("\r\n").ok_or(io::ErrorKind::UnexpectedEof)?.split_at(1);
            values -= 1;
            match (marker, rest.parse::<usize>()) {
                ("*", Ok(len)) => values += len,
                ("$", Ok(len)) => {
                    bytes += io::copy(&mut self.0.by_ref().take(len as u64 + 2), &mut io::sink()).map(|_| len)?
                }
                ("-", _) => error = error.or(Some(rest.to_owned())),
                _ => assert!("*$:+".contains(marker), "the reply is garbled at {line:?}"),
            }
        }
        Ok(error.map_or(Ok(bytes), Err))
    }

    pub fn call(&mut self, command: &[impl AsRef<[u8]>]) -> io::Result<Result<usize, String>> {
        self.send(command, 1).and_then(|()| self.read())
    }
}
