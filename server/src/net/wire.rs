//! A blocking connection to a primary, for the time until its stream begins.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use perdure_formats::resp::write_command;
use perdure_replication::DialProgress;
use rustls::ClientConnection;

use super::listener::Stream;
use super::tls::TlsStream;
use crate::clients::Peer;
use crate::server::Dial;

/// How often a waiting call looks whether it is still wanted.
const GLANCE: Duration = Duration::from_millis(200);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const READ_BYTES: usize = 256 << 10;
const MAX_LINE_BYTES: usize = 64 << 10;

pub type Result<T = ()> = std::result::Result<T, String>;

pub struct Wire {
    socket: TcpStream,
    session: Option<ClientConnection>,
    progress: Arc<DialProgress>,
    timeout: Duration,
    spoken_at: Instant,
    /// What has been received and not taken.
    pub received: Vec<u8>,
}

trait Duplex: Read + Write {}

impl<T: Read + Write> Duplex for T {}

impl Wire {
    pub fn open(dial: &Dial) -> Result<Self> {
        let session =
            dial.tls.is_for_replication.then(|| dial.tls.session_with(&dial.request.address.host)).transpose()?;
        let connect = || {
            let mut failure = io::Error::from(ErrorKind::AddrNotAvailable);
            for address in (dial.request.address.host.as_str(), dial.request.address.port).to_socket_addrs()? {
                match TcpStream::connect_timeout(&address, CONNECT_TIMEOUT) {
                    Ok(socket) => {
                        socket.set_nodelay(true)?;
                        socket.set_read_timeout(Some(GLANCE))?;
                        return socket.set_write_timeout(Some(GLANCE)).map(|()| socket);
                    }
                    Err(error) => failure = error,
                }
            }
            Err(failure)
        };
        Ok(Self {
            socket: connect().map_err(|error| format!("cannot connect: {error}"))?,
            session,
            progress: Arc::clone(&dial.request.progress),
            timeout: Duration::from_secs(dial.settings.timeout_seconds),
            spoken_at: Instant::now(),
            received: Vec::new(),
        })
    }

    /// Repeats a call until it moves, is called off, or has taken too long.
    fn patiently<T>(&mut self, mut call: impl FnMut(&mut dyn Duplex) -> io::Result<T>) -> Result<T> {
        let started = Instant::now();
        while !self.progress.is_cancelled.load(Relaxed) {
            let result = match &mut self.session {
                Some(session) => call(&mut rustls::Stream::new(session, &mut self.socket)),
                None => call(&mut self.socket),
            };
            match result {
                Err(error) if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                    return Err(format!("the connection has failed: {error}"));
                }
                Err(_) if started.elapsed() > self.timeout => return Err("no answer within repl-timeout".into()),
                Err(_) => {}
                Ok(value) => return Ok(value),
            }
        }
        Err("called off".into())
    }

    fn send(&mut self, mut bytes: &[u8]) -> Result {
        while !bytes.is_empty() {
            bytes = &bytes[self.patiently(|stream| stream.write(bytes))?..];
        }
        self.spoken_at = Instant::now();
        self.patiently(|stream| stream.flush())
    }

    /// Shows the primary that we live, at most once a second. Fails if the dial was called off.
    pub fn keep_alive(&mut self) -> Result {
        if self.spoken_at.elapsed() >= Duration::from_secs(1) { self.send(b"\n") } else { Ok(()) }
    }

    /// Adds to [`Wire::received`].
    pub fn receive(&mut self) -> Result {
        let (start, mut received) = (self.received.len(), std::mem::take(&mut self.received));
        received.resize(start + READ_BYTES, 0);
        let len = self.patiently(|stream| stream.read(&mut received[start..]))?;
        received.truncate(start + len);
        self.received = received;
        if len == 0 { Err("the connection has ended".into()) } else { Ok(()) }
    }

    /// The next line that is not empty, without control characters.
    pub fn line(&mut self) -> Result<String> {
        loop {
            match self.received.iter().take(MAX_LINE_BYTES).position(|&byte| byte == b'\n') {
                Some(end) => {
                    let line = String::from_utf8_lossy(&self.received[..end]).replace(char::is_control, "");
                    self.received.drain(..=end);
                    if !line.is_empty() {
                        return Ok(line);
                    }
                }
                None if self.received.len() >= MAX_LINE_BYTES => return Err("it does not speak RESP".into()),
                None => self.receive()?,
            }
        }
    }

    /// Sends a command, and returns the first line of its reply.
    pub fn ask(&mut self, words: &[impl AsRef<[u8]>]) -> Result<String> {
        let mut bytes = Vec::new();
        write_command(&mut bytes, &words.iter().map(AsRef::as_ref).collect::<Vec<_>>());
        self.send(&bytes)?;
        self.line()
    }

    pub fn peer(&self) -> Peer {
        let show = |address: io::Result<std::net::SocketAddr>| address.map(|it| it.to_string()).unwrap_or_default();
        let (address, local_address) = (show(self.socket.peer_addr()), show(self.socket.local_addr()));
        Peer { address, local_address, descriptor: self.socket.as_raw_fd(), ..Peer::default() }
    }

    /// The connection as the event loop takes it.
    pub fn into_stream(self) -> Result<Box<dyn Stream>> {
        self.socket.set_nonblocking(true).map_err(|error| error.to_string())?;
        let socket = mio::net::TcpStream::from_std(self.socket);
        Ok(match self.session {
            Some(session) => Box::new(TlsStream::resume(socket, session.into())),
            None => Box::new(socket),
        })
    }
}
