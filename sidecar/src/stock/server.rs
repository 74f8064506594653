//! One connection to a stock server.
//!
//! It is never opened again, so all that is learned over it is about one process: a restart makes the backup fail.

use std::io::ErrorKind;
use std::time::Duration;

use perdure_control::InfoFields;
use perdure_control::client::{Client, ClientError, Connection, entries};
use perdure_runtime::file::FileError;
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, sleep, timeout};
use tracing::info;

use super::{Error, Source};

const CONNECT: Duration = Duration::from_secs(10);
/// A fork of a large server takes seconds.
const TIMEOUT: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(50);

pub struct Server {
    connection: Connection,
    wait_seconds: u32,
}

impl Server {
    pub async fn connect(source: &Source) -> Result<Self, Error> {
        let connect = async {
            match source.server.contains('/') || !source.server.contains(':') {
                true => UnixStream::connect(&source.server).await.map(Connection::over),
                false => TcpStream::connect(&source.server).await.map(Connection::over),
            }
        };
        let connection = timeout(CONNECT, connect).await.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()));
        let mut server = Self { connection: connection.map_err(ClientError::Down)?, wait_seconds: source.wait };
        if let Some(password) = password(source)? {
            server.call(&["AUTH", source.user.as_deref().unwrap_or("default"), &password]).await?;
        }
        let fields = server.info().await?;
        let version = fields.text("redis_version").unwrap_or("unknown");
        if version.split('.').next().and_then(|major| major.parse::<u32>().ok()).is_none_or(|major| major < 7) {
            return Err(Error::TooOld(version.to_owned()));
        }
        Ok(server)
    }

    pub async fn call(&mut self, command: &[&str]) -> Result<(), ClientError> {
        self.connection.call_within(TIMEOUT, command).await.map(drop)
    }

    pub async fn info(&mut self) -> Result<InfoFields, Error> {
        let reply = self.connection.call_within(TIMEOUT, &["INFO"]).await?;
        Ok(InfoFields::from_reply(&reply).ok_or(ClientError::Unintelligible("INFO"))?)
    }

    pub async fn option(&mut self, name: &str) -> Result<String, Error> {
        let reply = self.connection.call_within(TIMEOUT, &["CONFIG", "GET", name]).await?;
        let value = entries(&reply).get(name).and_then(|value| value.as_str());
        Ok(value.ok_or(ClientError::Unintelligible("CONFIG GET"))?.to_owned())
    }

    /// The first INFO that meets the condition. `what` follows the words "waiting until".
    pub async fn wait_until(
        &mut self,
        what: &'static str,
        met: impl Fn(&InfoFields) -> bool,
    ) -> Result<InfoFields, Error> {
        let deadline = Instant::now() + Duration::from_secs(self.wait_seconds.into());
        let mut told = false;
        loop {
            let fields = self.info().await?;
            if met(&fields) {
                return Ok(fields);
            }
            if Instant::now() >= deadline {
                return Err(Error::Waited { what, seconds: self.wait_seconds });
            }
            if !std::mem::replace(&mut told, true) {
                info!("waiting until {what}");
            }
            sleep(POLL).await;
        }
    }
}

/// A user without a password takes any.
fn password(source: &Source) -> Result<Option<String>, Error> {
    let password = match &source.password_file {
        Some(path) => {
            let text = std::fs::read_to_string(path).map_err(FileError::of("read", path))?;
            Some(text.trim_end_matches(['\r', '\n']).to_owned())
        }
        None => std::env::var("REDISCLI_AUTH").ok().filter(|password| !password.is_empty()),
    };
    Ok(password.or(source.user.as_ref().map(|_| String::new())))
}
