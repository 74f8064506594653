//! The open sockets, and which of them are ready.

mod together;

use std::collections::VecDeque;
use std::error::Error;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use mio::event::Event;
use mio::{Events, Interest, Poll, Token, Waker};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook_mio::v1_0::Signals;

use super::connection::{Connection, Reading};
use super::io_threads::IoThreads;
use super::listener::{self, Listener, Stream};
use crate::clients::{ConnId, ConnState};
use crate::config::Config;
use crate::server::{Server, Signal};

const WAKER: Token = Token(usize::MAX);
const SIGNALS: Token = Token(usize::MAX - 1);
/// Shared by all listeners. Lower tokens are the connections' ids.
const LISTENERS: Token = Token(usize::MAX - 2);

/// How many may connect before the others get their turn.
const ACCEPTS: usize = 128;

pub struct Sockets {
    poll: Poll,
    events: Option<Events>,
    waker: Arc<Waker>,
    /// The loop is in its poll or about to be, so a lane must wake it.
    is_asleep: Arc<AtomicBool>,
    signals: Signals,
    listeners: Vec<Listener>,
    may_accept: bool,
    connections: Vec<Option<Connection>>,
    readable: VecDeque<ConnId>,
    /// Those with more to send than one turn allowed.
    unfinished: Vec<ConnId>,
    io_threads: IoThreads,
}

impl Sockets {
    pub fn new() -> io::Result<Self> {
        let poll = Poll::new()?;
        // SIGXFSZ is caught so that a file size limit is an error like a full disk, not the end of the process.
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGXFSZ])?;
        poll.registry().register(&mut signals, SIGNALS, Interest::READABLE)?;
        Ok(Self {
            waker: Arc::new(Waker::new(poll.registry(), WAKER)?),
            poll,
            events: None,
            is_asleep: Arc::default(),
            signals,
            listeners: Vec::new(),
            may_accept: false,
            connections: Vec::new(),
            readable: VecDeque::new(),
            unfinished: Vec::new(),
            io_threads: IoThreads::default(),
        })
    }

    pub fn alarm(&self) -> (Arc<Waker>, Arc<AtomicBool>) {
        (Arc::clone(&self.waker), Arc::clone(&self.is_asleep))
    }

    pub fn listen(&mut self, config: &Config) -> Result<(), Box<dyn Error>> {
        // The old TCP sockets may be in the new ones' way. The Unix socket never changes.
        self.listeners.retain(|listener| matches!(listener, Listener::Unix(..)));
        self.add_listeners(listener::open_all(config, self.listeners.is_empty())?)
    }

    pub fn listen_as_primary(&mut self, config: &Config, port: u16) -> Result<(), Box<dyn Error>> {
        let usual = [config.network.port, config.tls.port];
        self.listeners.retain(|listener| !matches!(listener, Listener::Tcp { port, .. } if !usual.contains(port)));
        self.add_listeners(listener::open_port(
            &config.network,
            port,
            config.network.port == 0 && config.tls.port != 0,
        )?)
    }

    fn add_listeners(&mut self, mut opened: Vec<Listener>) -> Result<(), Box<dyn Error>> {
        for listener in &mut opened {
            self.poll.registry().register(listener.source(), LISTENERS, Interest::READABLE)?;
        }
        self.listeners.append(&mut opened);
        Ok(())
    }

    pub fn close_all(&mut self) {
        self.listeners.clear();
        self.connections.clear();
    }

    /// Returns false if a socket has more to do. Otherwise the lanes wake the loop from here on.
    pub fn prepare_to_sleep(&self) -> bool {
        let is_idle = self.readable.is_empty() && self.unfinished.is_empty();
        self.is_asleep.swap(is_idle, SeqCst);
        is_idle
    }

    /// Waits for events, notes them, and accepts new connections. Runs no command.
    pub fn wait(&mut self, server: &mut Server, timeout: Duration) -> io::Result<()> {
        let mut events = self.events.take().unwrap_or_else(|| Events::with_capacity(1024));
        let result = self.poll.poll(&mut events, Some(timeout));
        self.is_asleep.store(false, SeqCst);
        events.iter().for_each(|event| self.record(server, event));
        self.events = Some(events);
        if std::mem::take(&mut self.may_accept) {
            (0..self.listeners.len()).for_each(|index| self.accept(server, index));
        }
        result.or_else(|error| if error.kind() == ErrorKind::Interrupted { Ok(()) } else { Err(error) })
    }

    fn record(&mut self, server: &mut Server, event: &Event) {
        match event.token() {
            WAKER => {}
            LISTENERS => self.may_accept = true,
            SIGNALS => self.signals.pending().for_each(|signal| match signal {
                SIGTERM => server.signal(Signal::Terminate),
                SIGINT => server.signal(Signal::Interrupt),
                _ => {}
            }),
            Token(conn) => {
                let Some(connection) = self.connection(ConnId(conn)) else { return };
                let is_hung_up = event.is_read_closed() || event.is_error();
                connection.reads_to_the_end |= is_hung_up;
                connection.may_read |= event.is_readable() || is_hung_up;
                let was_stuck = !connection.may_write || connection.stream.has_buffers();
                if was_stuck && (event.is_writable() || event.is_error()) {
                    connection.may_write = true;
                    self.queue_send(ConnId(conn));
                }
                self.queue_read(ConnId(conn));
            }
        }
    }

    fn connection(&mut self, conn: ConnId) -> Option<&mut Connection> {
        self.connections.get_mut(conn.0)?.as_mut()
    }

    fn queue_read(&mut self, conn: ConnId) {
        if let Some(connection) =
            self.connection(conn).filter(|connection| connection.may_read && !connection.is_queued)
        {
            connection.is_queued = true;
            self.readable.push_back(conn);
        }
    }

    fn queue_send(&mut self, conn: ConnId) {
        if let Some(connection) = self.connection(conn).filter(|connection| !connection.is_unfinished) {
            connection.is_unfinished = true;
            self.unfinished.push(conn);
        }
    }

    /// If connections are left waiting, `may_accept` is set again and the next round goes on.
    fn accept(&mut self, server: &mut Server, index: usize) {
        for _ in 0..ACCEPTS {
            match self.listeners[index].accept(server.config()) {
                Ok((mut stream, peer)) => match server.connect(peer) {
                    Ok(conn) => self.admit(server, conn, stream),
                    Err(refusal) => _ = stream.write(refusal.as_bytes()),
                },
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::Interrupted) => {}
                Err(error) => {
                    log::debug!("Cannot accept a connection: {error}");
                    self.may_accept = true;
                    return;
                }
            }
        }
        self.may_accept = true;
        let _ = self.waker.wake();
    }

    /// Takes on a connection that this server has made, and that may have bytes in its buffers.
    pub fn adopt(&mut self, server: &mut Server, conn: ConnId, stream: Box<dyn Stream>) {
        self.admit(server, conn, stream);
        if let Some(connection) = self.connection(conn) {
            connection.may_read = true;
        }
        self.queue_read(conn);
    }

    fn admit(&mut self, server: &mut Server, conn: ConnId, mut stream: Box<dyn Stream>) {
        if self
            .poll
            .registry()
            .register(stream.source(), Token(conn.0), Interest::READABLE | Interest::WRITABLE)
            .is_err()
        {
            return server.disconnect(conn);
        }
        if self.connections.len() <= conn.0 {
            self.connections.resize_with(conn.0 + 1, || None);
        }
        self.connections[conn.0] = Some(Connection::new(stream));
    }

    pub fn readable_count(&self) -> usize {
        self.readable.len()
    }

    /// Reads from the next client into the server's buffer, unless an I/O thread has: then it is no further bytes.
    ///
    /// A client that the server wants no input from leaves the queue until the server has it attended to.
    pub fn read_next(&mut self, server: &mut Server) -> Option<(ConnId, Reading)> {
        let conn = self.readable.pop_front()?;
        let connection = self.connection(conn).filter(|connection| connection.is_queued)?;
        connection.is_queued = false;
        let reading = if std::mem::take(&mut connection.has_read_ahead) {
            Reading::Bytes(0)
        } else if connection.may_read {
            connection.read(server.input_space(conn)?)
        } else {
            Reading::Nothing
        };
        if reading == Reading::Broken {
            self.close(server, conn);
        }
        self.queue_read(conn);
        Some((conn, reading))
    }

    pub fn send_all(&mut self, server: &mut Server) {
        self.send_together(server);
        for conn in std::mem::take(&mut self.unfinished) {
            if let Some(connection) = self.connection(conn) {
                connection.is_unfinished = false;
            }
            self.send(server, conn);
        }
        while let Some(conn) = server.clients_mut().table_mut().next_to_attend() {
            self.send(server, conn);
            self.queue_read(conn);
        }
    }

    fn send(&mut self, server: &mut Server, conn: ConnId) {
        let Some(connection) = self.connection(conn) else { return };
        if connection.may_write {
            let Ok(len) = connection.send(server.clients().sendable(conn)) else { return self.close(server, conn) };
            server.sent(conn, len);
            if connection.may_write && !server.clients().sendable(conn).is_empty() {
                return self.queue_send(conn);
            }
        }
        let is_flushed = |connection: &mut Connection| connection.stream.flush().is_ok();
        if let Some(client) = server.clients().table().get(conn).filter(|client| client.is_finished())
            && (client.state() == ConnState::Killed || self.connection(conn).is_some_and(is_flushed))
        {
            self.close(server, conn);
        }
    }

    fn close(&mut self, server: &mut Server, conn: ConnId) {
        // A client in the middle of a script is closed when the server next has it attended to.
        if server.clients().table().get(conn).is_some() {
            self.connections[conn.0] = None;
            server.disconnect(conn);
        }
    }
}
