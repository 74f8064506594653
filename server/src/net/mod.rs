//! The event loop: it moves bytes between sockets and the engine, and reports from the lanes into it.

mod listener;

use std::error::Error;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use listener::{Listener, Stream};
use mio::{Events, Interest, Poll, Token, Waker};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook_mio::v1_0::Signals;

use crate::config::Network;
use crate::engine::{Engine, Signal, Slot};
use crate::persistence::Report;

const WAKER: Token = Token(usize::MAX);
const SIGNALS: Token = Token(usize::MAX - 1);
/// Shared by all listeners. Lower tokens are the clients' slots.
const LISTENERS: Token = Token(usize::MAX - 2);

/// What one client may be sent, and how many may connect, before the others get their turn.
const SEND_BYTES: usize = 256 << 10;
const ACCEPTS: usize = 128;
/// After this many commands, their effects go to the log and waiting replies go out, so that the disk and the clients
/// work while this thread does.
const COMMANDS_IN_A_WAVE: u64 = 128;

struct Connection {
    stream: Box<dyn Stream>,
    /// Events come on edges, so these remember that the socket is not known to be drained, or full.
    may_read: bool,
    may_write: bool,
    /// The end of its input has arrived: a short read no longer means that there is nothing more.
    is_hung_up: bool,
    is_queued: bool,
}

pub struct EventLoop {
    poll: Poll,
    waker: Arc<Waker>,
    /// The loop is in its poll or about to be, so a lane must wake it.
    is_asleep: Arc<AtomicBool>,
    reports: mpsc::Receiver<Report>,
    signals: Signals,
    listeners: Vec<Listener>,
    may_accept: bool,
    connections: Vec<Option<Connection>>,
    readable: Vec<Slot>,
    /// Those with more to send than one turn allows.
    unfinished: Vec<Slot>,
}

impl EventLoop {
    pub fn new(reports: mpsc::Receiver<Report>) -> io::Result<Self> {
        let poll = Poll::new()?;
        // SIGXFSZ is caught so that a file size limit is an error like a full disk, not the end of the process.
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGXFSZ])?;
        poll.registry().register(&mut signals, SIGNALS, Interest::READABLE)?;
        Ok(Self {
            waker: Arc::new(Waker::new(poll.registry(), WAKER)?),
            poll,
            is_asleep: Arc::default(),
            reports,
            signals,
            listeners: Vec::new(),
            may_accept: false,
            connections: Vec::new(),
            readable: Vec::new(),
            unfinished: Vec::new(),
        })
    }

    /// What a lane calls after sending a report.
    pub fn waker(&self) -> impl Fn() + Send + Sync + 'static {
        let (waker, is_asleep) = (Arc::clone(&self.waker), Arc::clone(&self.is_asleep));
        move || {
            if is_asleep.swap(false, SeqCst) {
                // If this fails, the report waits for the next tick.
                let _ = waker.wake();
            }
        }
    }

    pub fn listen(&mut self, network: &Network) -> Result<(), Box<dyn Error>> {
        self.listeners = listener::open_all(network)?;
        for listener in &mut self.listeners {
            self.poll.registry().register(listener.source(), LISTENERS, Interest::READABLE)?;
        }
        Ok(())
    }

    /// Serves until the engine has stopped.
    pub fn run(&mut self, engine: &mut Engine) -> Result<(), Box<dyn Error>> {
        let mut events = Events::with_capacity(1024);
        loop {
            self.take_reports(engine);
            let timeout = engine.step();
            self.send_all(engine);
            if let Some(result) = engine.outcome() {
                return Ok(result?);
            }
            self.wait(engine, timeout, &mut events)?;
            self.note_events(engine, &events);
            if self.may_accept {
                self.accept(engine);
            }
            self.receive_all(engine);
        }
    }

    fn take_reports(&mut self, engine: &mut Engine) -> bool {
        self.reports.try_iter().map(|report| engine.report(report)).count() > 0
    }

    fn wait(&mut self, engine: &mut Engine, mut timeout: Duration, events: &mut Events) -> io::Result<()> {
        if !self.readable.is_empty() || !self.unfinished.is_empty() {
            timeout = Duration::ZERO;
        } else if !timeout.is_zero() {
            self.is_asleep.swap(true, SeqCst);
            if self.take_reports(engine) {
                timeout = Duration::ZERO;
            }
        }
        let result = self.poll.poll(events, Some(timeout));
        self.is_asleep.store(false, SeqCst);
        result.or_else(|error| if error.kind() == ErrorKind::Interrupted { Ok(()) } else { Err(error) })
    }

    fn note_events(&mut self, engine: &mut Engine, events: &Events) {
        for event in events {
            match event.token() {
                WAKER => {}
                LISTENERS => self.may_accept = true,
                SIGNALS => self.signals.pending().for_each(|signal| match signal {
                    SIGTERM => engine.signal(Signal::Terminate),
                    SIGINT => engine.signal(Signal::Interrupt),
                    _ => {}
                }),
                Token(slot) => {
                    let Some(connection) = self.connection(Slot(slot)) else { continue };
                    connection.is_hung_up |= event.is_read_closed() || event.is_error();
                    connection.may_read |= event.is_readable() || connection.is_hung_up;
                    if (event.is_writable() || event.is_error()) && !std::mem::replace(&mut connection.may_write, true)
                    {
                        self.unfinished.push(Slot(slot));
                    }
                    self.queue_read(Slot(slot));
                }
            }
        }
    }

    fn connection(&mut self, slot: Slot) -> Option<&mut Connection> {
        self.connections.get_mut(slot.0)?.as_mut()
    }

    fn queue_read(&mut self, slot: Slot) {
        if let Some(connection) =
            self.connection(slot).filter(|connection| connection.may_read && !connection.is_queued)
        {
            connection.is_queued = true;
            self.readable.push(slot);
        }
    }

    /// If connections are left waiting, `may_accept` stays set and the next round of the loop goes on.
    fn accept(&mut self, engine: &mut Engine) {
        self.may_accept = false;
        for index in 0..self.listeners.len() {
            let mut accepted = 0;
            let is_drained = loop {
                match self.listeners[index].accept(&engine.config().network) {
                    Ok((mut stream, peer)) => match engine.connect(peer) {
                        Ok(slot) => self.admit(engine, slot, stream),
                        Err(refusal) => _ = stream.write(refusal.as_bytes()),
                    },
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break true,
                    Err(error) if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::Interrupted) => {}
                    Err(error) => {
                        log::debug!("Cannot accept a connection: {error}");
                        break false;
                    }
                }
                accepted += 1;
                if accepted == ACCEPTS {
                    let _ = self.waker.wake();
                    break false;
                }
            };
            self.may_accept |= !is_drained;
        }
    }

    fn admit(&mut self, engine: &mut Engine, slot: Slot, mut stream: Box<dyn Stream>) {
        if self.poll.registry().register(&mut *stream, Token(slot.0), Interest::READABLE | Interest::WRITABLE).is_err()
        {
            return engine.disconnect(slot);
        }
        if self.connections.len() <= slot.0 {
            self.connections.resize_with(slot.0 + 1, || None);
        }
        self.connections[slot.0] =
            Some(Connection { stream, may_read: false, may_write: true, is_hung_up: false, is_queued: false });
    }

    fn receive_all(&mut self, engine: &mut Engine) {
        let mut wave_start = engine.command_count();
        for index in 0..self.readable.len() {
            self.receive(engine, self.readable[index]);
            if engine.command_count().abs_diff(wave_start) >= COMMANDS_IN_A_WAVE {
                wave_start = engine.command_count();
                self.take_reports(engine);
                engine.commit();
                self.send_all(engine);
            }
        }
        let connections = &mut self.connections;
        self.readable.retain(|slot| {
            connections[slot.0].as_mut().is_some_and(|connection| {
                connection.is_queued = connection.may_read && engine.wants_input(*slot);
                connection.is_queued
            })
        });
    }

    fn receive(&mut self, engine: &mut Engine, slot: Slot) {
        let Some(connection) = self.connection(slot).filter(|connection| connection.may_read) else { return };
        let Some(space) = engine.input_space(slot) else { return };
        let room = space.len();
        match connection.stream.read(space) {
            Ok(0) => {
                connection.may_read = false;
                engine.input_ended(slot);
            }
            Ok(len) => {
                connection.may_read = len == room || connection.is_hung_up;
                engine.received(slot, len);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => connection.may_read = false,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(_) => self.close(engine, slot),
        }
    }

    fn send_all(&mut self, engine: &mut Engine) {
        for slot in std::mem::take(&mut self.unfinished) {
            self.send(engine, slot);
        }
        while let Some(slot) = engine.next_to_attend() {
            self.send(engine, slot);
            self.queue_read(slot);
        }
    }

    fn send(&mut self, engine: &mut Engine, slot: Slot) {
        let Some(connection) = self.connection(slot) else { return };
        let bytes = engine.sendable(slot);
        if connection.may_write && !bytes.is_empty() {
            let is_cut = bytes.len() > SEND_BYTES;
            match connection.stream.write(&bytes[..bytes.len().min(SEND_BYTES)]) {
                Ok(len) => {
                    connection.may_write = len == bytes.len().min(SEND_BYTES);
                    if is_cut && connection.may_write && !self.unfinished.contains(&slot) {
                        self.unfinished.push(slot);
                    }
                    engine.sent(slot, len);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => connection.may_write = false,
                Err(error) if error.kind() == ErrorKind::Interrupted => self.unfinished.push(slot),
                Err(_) => return self.close(engine, slot),
            }
        }
        if engine.is_finished(slot) {
            self.close(engine, slot);
        }
    }

    fn close(&mut self, engine: &mut Engine, slot: Slot) {
        self.connections[slot.0] = None;
        engine.disconnect(slot);
    }
}
