//! The event loop: it moves bytes between sockets and the server, and reports from the lanes into it.

mod connection;
mod dial;
mod io_threads;
mod listener;
mod sockets;
mod tls;
mod wire;

use std::cell::RefCell;
use std::error::Error;
use std::io;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;
use std::time::Duration;

use connection::Reading;
use dial::{Dialled, Link};
use sockets::Sockets;

use crate::clients::Peer;
use crate::config::Config;
use crate::server::{Dial, Driver, Server};
use perdure_persistence::Report;

/// After this many commands, their effects go to the log and waiting replies go out, so that the disk and the clients
/// work while this thread does.
const COMMANDS_IN_A_WAVE: u64 = 128;

pub struct EventLoop {
    /// Never borrowed while commands run, since a long script calls back in to have other clients answered.
    sockets: RefCell<Sockets>,
    reports: mpsc::Receiver<Report>,
    dialled: (mpsc::Sender<Dialled>, mpsc::Receiver<Dialled>),
}

impl EventLoop {
    pub fn new(reports: mpsc::Receiver<Report>) -> io::Result<Rc<Self>> {
        Ok(Rc::new(Self { sockets: RefCell::new(Sockets::new()?), reports, dialled: mpsc::channel() }))
    }

    /// What a lane calls after sending a report.
    pub fn waker(&self) -> impl Fn() + Send + Sync + 'static {
        let (waker, is_asleep) = self.sockets.borrow().alarm();
        move || {
            if is_asleep.swap(false, SeqCst) {
                // If this fails, the report waits for the next tick.
                let _ = waker.wake();
            }
        }
    }

    pub fn listen(&self, server: &Server) -> Result<(), Box<dyn Error>> {
        self.sockets.borrow_mut().listen(server.config())
    }

    /// Serves until the server has stopped.
    pub fn run(self: Rc<Self>, server: &mut Server) -> Result<(), Box<dyn Error>> {
        server.set_driver(Rc::clone(&self) as Rc<dyn Driver>);
        let result = self.serve(server);
        self.sockets.borrow_mut().close_all();
        result
    }

    fn serve(&self, server: &mut Server) -> Result<(), Box<dyn Error>> {
        loop {
            self.take_reports(server);
            let mut timeout = server.step();
            self.sockets.borrow_mut().send_all(server);
            if let Some(result) = server.shard().outcome() {
                return Ok(result?);
            }
            let may_sleep = !timeout.is_zero() && !server.clients().waiters().has_resumed();
            if !may_sleep || !self.sockets.borrow().prepare_to_sleep() || self.take_reports(server) {
                timeout = Duration::ZERO;
            }
            self.sockets.borrow_mut().wait(server, timeout)?;
            let mut wave_start = server.stats().totals().commands;
            self.receive_all(server, |server| {
                if server.stats().totals().commands.abs_diff(wave_start) >= COMMANDS_IN_A_WAVE {
                    wave_start = server.stats().totals().commands;
                    self.take_reports(server);
                    server.commit();
                    self.sockets.borrow_mut().send_all(server);
                }
            });
        }
    }

    fn take_reports(&self, server: &mut Server) -> bool {
        let reports = self.reports.try_iter().map(|report| server.report(report)).count();
        reports + self.dialled.1.try_iter().map(|dialled| self.take_dialled(server, dialled)).count() > 0
    }

    fn take_dialled(&self, server: &mut Server, Dialled { id, result }: Dialled) {
        match result {
            Ok((handshake, Link { stream, peer, received })) => {
                if let Some(conn) = server.dialled(id, Ok(handshake), peer, received) {
                    self.sockets.borrow_mut().adopt(server, conn, stream);
                }
            }
            Err(cause) => _ = server.dialled(id, Err(cause), Peer::default(), Vec::new()),
        }
    }

    /// Gives each client that has sent something one turn.
    fn receive_all(&self, server: &mut Server, mut between: impl FnMut(&mut Server)) {
        self.sockets.borrow_mut().read_together(server);
        let turns = self.sockets.borrow().readable_count();
        for _ in 0..turns {
            let received = self.sockets.borrow_mut().read_next(server);
            match received {
                Some((conn, Reading::End)) => server.input_ended(conn),
                Some((conn, Reading::Bytes(len))) => server.received(conn, len),
                Some((_, Reading::Nothing | Reading::Broken)) | None => {}
            }
            between(server);
        }
    }
}

impl Driver for EventLoop {
    fn listen_anew(&self, old: &Config, new: &Config) -> Result<(), String> {
        let mut sockets = self.sockets.borrow_mut();
        sockets.listen(new).map_err(|error| {
            if let Err(error) = sockets.listen(old) {
                log::error!("Cannot listen as before: {error}");
            }
            format!("Unable to listen on this port: {error}")
        })
    }

    fn listen_as_primary(&self, config: &Config, port: u16) -> Result<(), String> {
        self.sockets.borrow_mut().listen_as_primary(config, port).map_err(|error| error.to_string())
    }

    fn dial(&self, order: Dial) {
        let (id, sender, wake) = (order.request.id, self.dialled.0.clone(), self.waker());
        let work = move || {
            if sender.send(dial::run(order)).is_ok() {
                wake();
            }
        };
        if let Err(error) = std::thread::Builder::new().name("dial".into()).spawn(work) {
            let _ = self.dialled.0.send(Dialled { id, result: Err(format!("cannot start a thread: {error}")) });
        }
    }

    fn serve_others(&self, server: &mut Server) {
        if self.sockets.borrow_mut().wait(server, Duration::ZERO).is_ok() {
            self.receive_all(server, |_| {});
            self.sockets.borrow_mut().send_all(server);
        }
    }
}
