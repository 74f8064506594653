//! The options of replication.

use std::fmt;

use perdure_formats::number::parse_integer;

#[derive(Clone)]
pub struct Settings {
    pub primary: Option<Address>,
    pub user: String,
    pub password: Vec<u8>,
    /// The role is given by `PERDURE FENCE`, `LEAD` and `FOLLOW`.
    pub is_managed: bool,
    pub member: String,
    pub group: String,
    /// Open only while the server accepts writes. Zero is off.
    pub primary_port: u16,
    pub is_read_only: bool,
    pub serves_stale_data: bool,
    pub backlog_bytes: u64,
    pub timeout_seconds: u64,
    pub ping_seconds: u64,
    pub announced_ip: String,
    pub announced_port: u16,
    pub priority: u32,
    pub shutdown_seconds: u64,
    /// While both are above zero, writes need this many replicas that have been heard within this time.
    pub min_replicas: u32,
    pub min_replicas_lag_seconds: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            primary: None,
            user: String::new(),
            password: Vec::new(),
            is_managed: false,
            member: String::new(),
            group: String::new(),
            primary_port: 0,
            is_read_only: true,
            serves_stale_data: true,
            backlog_bytes: 10 << 20,
            timeout_seconds: 60,
            ping_seconds: 10,
            announced_ip: String::new(),
            announced_port: 0,
            priority: 100,
            shutdown_seconds: 10,
            min_replicas: 0,
            min_replicas_lag_seconds: 10,
        }
    }
}

impl Settings {
    pub(crate) fn needs_good_replicas(&self) -> bool {
        self.min_replicas > 0 && self.min_replicas_lag_seconds > 0
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    pub fn parse(host: &[u8], port: &[u8]) -> Result<Self, String> {
        let port = parse_integer(port).and_then(|port| u16::try_from(port).ok()).ok_or("Invalid master port")?;
        Ok(Self { host: word(host).filter(|host| !host.is_empty()).ok_or("Invalid master host")?, port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// A name that can stand in a line of INFO, of the log or of a config file.
pub fn word(bytes: &[u8]) -> Option<String> {
    let is_plain = bytes.len() <= 512 && bytes.iter().all(|byte| byte.is_ascii_graphic() && !b",\"'".contains(byte));
    is_plain.then(|| String::from_utf8_lossy(bytes).into_owned())
}
