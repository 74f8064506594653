//! One connection to the server, one command at a time.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use perdure_formats::resp::{Value, parse_value, write_command};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::UnixStream;

use crate::request::Request;
use crate::{Field, FieldError, InfoFields};

/// A server that is silent for this long is taken to be down.
pub const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("the server does not answer: {0}")]
    Down(io::Error),
    #[error("the server refused {command}: {reply}")]
    Refused { command: String, reply: String },
    #[error("the server's reply to {0} is not understood")]
    Unintelligible(&'static str),
    #[error("the server's reply to PERDURE {0} is not understood: {1}")]
    Malformed(&'static str, FieldError),
    #[error("the server accepts none of the passwords that the sidecar knows; restarting the server resets it")]
    LockedOut,
}

/// A way to the server. An error reply becomes [`ClientError::Refused`].
// Each user knows the type, and so whether its futures are `Send`.
#[allow(async_fn_in_trait)]
pub trait Client {
    async fn call_without_deadline(&mut self, command: &[&str]) -> Result<Value, ClientError>;

    async fn call(&mut self, command: &[&str]) -> Result<Value, ClientError> {
        self.call_within(TIMEOUT, command).await
    }

    async fn call_within(&mut self, timeout: Duration, command: &[&str]) -> Result<Value, ClientError> {
        let reply = tokio::time::timeout(timeout, self.call_without_deadline(command)).await;
        reply.unwrap_or_else(|_| Err(ClientError::Down(ErrorKind::TimedOut.into())))
    }

    async fn request<R: Request>(&mut self, request: R) -> Result<R::Reply, ClientError> {
        self.request_within(TIMEOUT, request).await
    }

    async fn request_within<R: Request>(&mut self, timeout: Duration, request: R) -> Result<R::Reply, ClientError> {
        let arguments = request.arguments();
        let command: Vec<_> =
            ["PERDURE", R::SUBCOMMAND].into_iter().chain(arguments.iter().map(String::as_str)).collect();
        let reply = self.call_within(timeout, &command).await?;
        Field::read(&reply).map_err(|error| ClientError::Malformed(R::SUBCOMMAND, error))
    }

    /// The named sections of INFO, or the usual ones for none.
    async fn info(&mut self, sections: &[&str]) -> Result<InfoFields, ClientError> {
        InfoFields::from_reply(&self.call(&[&["INFO"], sections].concat()).await?)
            .ok_or(ClientError::Unintelligible("INFO"))
    }
}

pub trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for S {}

/// After [`ClientError::Down`] or a cancelled call it must be dropped, as a late reply would be taken for the next
/// command's.
pub struct Connection {
    stream: Box<dyn Stream>,
    input: Vec<u8>,
    read_bytes: usize,
}

impl Connection {
    pub async fn open(socket: &Path) -> Result<Self, ClientError> {
        UnixStream::connect(socket).await.map(Self::over).map_err(ClientError::Down)
    }

    /// If the server asks for a password, it tries each of those that are known at that moment.
    pub async fn log_in(socket: &Path, passwords: impl FnOnce() -> Vec<String>) -> Result<Self, ClientError> {
        let mut connection = Self::open(socket).await?;
        match connection.call(&["PING"]).await {
            Err(ClientError::Refused { reply, .. }) if reply.starts_with("NOAUTH") => {}
            // Such as LOADING or MISCONF, which only a client that is let in is told.
            Ok(_) | Err(ClientError::Refused { .. }) => return Ok(connection),
            Err(error) => return Err(error),
        }
        for password in passwords() {
            match connection.call(&["AUTH", &password]).await {
                Ok(_) => return Ok(connection),
                Err(ClientError::Refused { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Err(ClientError::LockedOut)
    }

    pub fn over(stream: impl Stream + 'static) -> Self {
        Self { stream: Box::new(stream), input: Vec::new(), read_bytes: 4096 }
    }

    /// For large replies, which are parsed from their start after each read.
    pub fn with_read_size(self, read_bytes: usize) -> Self {
        Self { read_bytes, ..self }
    }

    /// Between calls, nothing of a reply is held back.
    pub fn into_stream(self) -> Box<dyn Stream> {
        self.stream
    }

    /// Completes when the server closes the connection.
    pub async fn closed(&mut self) {
        while self.stream.read_buf(&mut self.input).await.is_ok_and(|count| count > 0) {}
    }

    pub async fn send(&mut self, command: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let mut request = Vec::new();
        write_command(&mut request, &command.iter().map(AsRef::as_ref).collect::<Vec<_>>());
        self.stream.write_all(&request).await?;
        self.stream.flush().await
    }

    /// The next reply or push, or `None` if the server has closed the connection.
    pub async fn receive(&mut self) -> io::Result<Option<Value>> {
        loop {
            if let Some((value, length)) = parse_value(&self.input).map_err(io::Error::other)? {
                self.input.drain(..length);
                return Ok(Some(value));
            }
            self.input.reserve(self.read_bytes);
            if self.stream.read_buf(&mut self.input).await? == 0 {
                return Ok(None);
            }
        }
    }

    async fn exchange(&mut self, command: &[&str]) -> io::Result<Value> {
        self.send(command).await?;
        self.receive().await?.ok_or_else(|| io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection"))
    }
}

impl Client for Connection {
    async fn call_without_deadline(&mut self, command: &[&str]) -> Result<Value, ClientError> {
        match self.exchange(command).await.map_err(ClientError::Down)? {
            Value::Error(reply) => Err(refusal(command, reply)),
            value => Ok(value),
        }
    }
}

pub fn is_secret(option: &str) -> bool {
    ["pass", "auth"].iter().any(|end| option.to_ascii_lowercase().ends_with(end))
}

/// Leaves passwords out, also where the reply repeats them.
fn refusal(command: &[&str], mut reply: String) -> ClientError {
    let mut shown = Vec::new();
    for (index, word) in command.iter().enumerate() {
        let is_password = match command[..index] {
            ["AUTH", ..] => index + 1 == command.len(),
            ["CONFIG", "SET", .., option] => is_secret(option),
            ["ACL", "SETUSER", ..] => word.starts_with('#'),
            _ => false,
        };
        if !is_password {
            shown.push(*word);
        } else if !word.is_empty() {
            reply = reply.replace(word, "(the password)");
        }
    }
    ClientError::Refused { command: shown.join(" "), reply }
}

/// The entries of a map, which RESP2 sends as a flat array.
pub fn entries(reply: &Value) -> BTreeMap<&str, &Value> {
    let Value::Array(items) = reply else { return BTreeMap::new() };
    items.as_chunks().0.iter().filter_map(|[name, value]| Some((name.as_str()?, value))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_never_repeats_a_password() {
        for command in [
            &["AUTH", "hunter2"][..],
            &["AUTH", "app", "hunter2"],
            &["CONFIG", "SET", "requirepass", "hunter2"],
            &["CONFIG", "SET", "masterauth", "hunter2", "masteruser", "app"],
            &["ACL", "SETUSER", "app", "#hunter2"],
        ] {
            let text = refusal(command, "ERR not #hunter2".to_owned()).to_string();
            assert!(text.contains(command[0]) && !text.contains("hunter2"), "{text}");
        }
    }
}
