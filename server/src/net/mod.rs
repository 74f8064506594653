//! The event loop: it moves bytes between sockets and the engine, and reports from the lanes into it.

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
use dial::Dialled;
use sockets::Sockets;

use crate::config::Config;
use crate::engine::{Dial, Driver, Engine};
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

    pub fn listen(&self, engine: &Engine) -> Result<(), Box<dyn Error>> {
        self.sockets.borrow_mut().listen(engine.config())
    }

    /// Serves until the engine has stopped.
    pub fn run(self: Rc<Self>, engine: &mut Engine) -> Result<(), Box<dyn Error>> {
        engine.set_driver(Rc::clone(&self) as Rc<dyn Driver>);
        let result = self.serve(engine);
        self.sockets.borrow_mut().close_all();
        result
    }

    fn serve(&self, engine: &mut Engine) -> Result<(), Box<dyn Error>> {
        loop {
            self.take_reports(engine);
            let mut timeout = engine.step();
            self.sockets.borrow_mut().send_all(engine);
            if let Some(result) = engine.outcome() {
                return Ok(result?);
            }
            let may_sleep = !timeout.is_zero() && !engine.has_resumed_clients();
            if !may_sleep || !self.sockets.borrow().prepare_to_sleep() || self.take_reports(engine) {
                timeout = Duration::ZERO;
            }
            self.sockets.borrow_mut().wait(engine, timeout)?;
            let mut wave_start = engine.command_count();
            self.receive_all(engine, |engine| {
                if engine.command_count().abs_diff(wave_start) >= COMMANDS_IN_A_WAVE {
                    wave_start = engine.command_count();
                    self.take_reports(engine);
                    engine.commit();
                    self.sockets.borrow_mut().send_all(engine);
                }
            });
        }
    }

    fn take_reports(&self, engine: &mut Engine) -> bool {
        let reports = self.reports.try_iter().map(|report| engine.report(report)).count();
        reports + self.dialled.1.try_iter().map(|dialled| self.take_dialled(engine, dialled)).count() > 0
    }

    fn take_dialled(&self, engine: &mut Engine, Dialled { id, result }: Dialled) {
        match result {
            Ok((agreement, stream)) => {
                if let Some(slot) = engine.dialled(id, Ok(agreement)) {
                    self.sockets.borrow_mut().adopt(engine, slot, stream);
                }
            }
            Err(cause) => _ = engine.dialled(id, Err(cause)),
        }
    }

    /// Gives each client that has sent something one turn.
    fn receive_all(&self, engine: &mut Engine, mut between: impl FnMut(&mut Engine)) {
        self.sockets.borrow_mut().read_together(engine);
        let turns = self.sockets.borrow().readable_count();
        for _ in 0..turns {
            let received = self.sockets.borrow_mut().read_next(engine);
            match received {
                Some((slot, Reading::End)) => engine.input_ended(slot),
                Some((slot, Reading::Bytes(len))) => engine.received(slot, len),
                Some((_, Reading::Nothing | Reading::Broken)) | None => {}
            }
            between(engine);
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
        let (id, sender, wake) = (order.id, self.dialled.0.clone(), self.waker());
        let work = move || {
            if sender.send(dial::run(order)).is_ok() {
                wake();
            }
        };
        if let Err(error) = std::thread::Builder::new().name("dial".into()).spawn(work) {
            let _ = self.dialled.0.send(Dialled { id, result: Err(format!("cannot start a thread: {error}")) });
        }
    }

    fn serve_others(&self, engine: &mut Engine) {
        if self.sockets.borrow_mut().wait(engine, Duration::ZERO).is_ok() {
            self.receive_all(engine, |_| {});
            self.sockets.borrow_mut().send_all(engine);
        }
    }
}
