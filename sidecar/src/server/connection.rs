//! One connection to the server, one command at a time.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use perdure_formats::resp::{Value, parse_value, write_command};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use crate::Error;

/// A server that is silent for this long is taken to be down.
const PATIENCE: Duration = Duration::from_secs(10);

/// After [`Error::ServerDown`] it must be dropped, as a late reply would be taken for the next command's.
pub struct Connection {
    stream: UnixStream,
    input: Vec<u8>,
}

impl Connection {
    pub async fn open(socket: &Path) -> Result<Self, Error> {
        Ok(Self { stream: UnixStream::connect(socket).await.map_err(Error::ServerDown)?, input: Vec::new() })
    }

    pub async fn call(&mut self, command: &[&str]) -> Result<Value, Error> {
        let reply = tokio::time::timeout(PATIENCE, self.call_without_deadline(command)).await;
        reply.unwrap_or_else(|_| Err(Error::ServerDown(ErrorKind::TimedOut.into())))
    }

    pub async fn call_without_deadline(&mut self, command: &[&str]) -> Result<Value, Error> {
        match self.exchange(command).await.map_err(Error::ServerDown)? {
            Value::Error(reply) => Err(refusal(command, reply)),
            value => Ok(value),
        }
    }

    /// Completes when the server closes the connection.
    pub async fn closed(&mut self) {
        while self.stream.read_buf(&mut self.input).await.is_ok_and(|count| count > 0) {}
    }

    async fn exchange(&mut self, command: &[&str]) -> io::Result<Value> {
        let mut request = Vec::new();
        write_command(&mut request, &command.iter().map(|word| word.as_bytes()).collect::<Vec<_>>());
        self.stream.write_all(&request).await?;
        loop {
            if let Some((value, length)) = parse_value(&self.input).map_err(io::Error::other)? {
                self.input.drain(..length);
                return Ok(value);
            }
            self.input.reserve(4096);
            if self.stream.read_buf(&mut self.input).await? == 0 {
                return Err(io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection"));
            }
        }
    }
}

/// Leaves a password out, also where the reply repeats it.
fn refusal(command: &[&str], reply: String) -> Error {
    match command {
        [words @ .., password] if matches!(words, ["AUTH"] | [.., "requirepass"]) && !password.is_empty() => {
            Error::Refused { command: words.join(" "), reply: reply.replace(password, "(the password)") }
        }
        _ => Error::Refused { command: command.join(" "), reply },
    }
}

/// The entries of a map, which RESP2 sends as a flat array.
pub fn entries(reply: &Value) -> BTreeMap<&str, &Value> {
    let Value::Array(items) = reply else { return BTreeMap::new() };
    items.as_chunks().0.iter().filter_map(|[name, value]| Some((name.as_str()?, value))).collect()
}
