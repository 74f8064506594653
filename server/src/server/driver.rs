//! What the server asks of whoever moves its bytes.

use perdure_persistence::Download;
use perdure_replication::{DialRequest, Settings};

use super::Server;
use crate::config::{Config, Tls};

pub trait Driver {
    /// Called now and then from inside a script that has run too long: receive and send once, without waiting.
    fn serve_others(&self, server: &mut Server);

    /// Listens as the new settings say. If that fails, it listens as before.
    fn listen_anew(&self, old: &Config, new: &Config) -> Result<(), String>;

    /// Listens on this port too, in place of the last one given here. Zero is none.
    fn listen_as_primary(&self, config: &Config, port: u16) -> Result<(), String>;

    /// Carries out the order on another thread, and gives the result to [`Server::dialled`].
    fn dial(&self, order: Dial);
}

/// An order to connect to a primary, with all that it takes.
pub struct Dial {
    pub request: DialRequest,
    pub settings: Settings,
    pub tls: Tls,
    /// Where this server listens.
    pub port: u16,
    pub download: Download,
}

/// The listener that is open only while the server accepts writes.
#[derive(Default)]
pub(super) struct PrimaryPort {
    open: u16,
    /// The one that could not be opened, which is logged once.
    failed: u16,
}

impl PrimaryPort {
    pub fn record_closed(&mut self) {
        self.open = 0;
    }

    #[inline]
    pub fn move_to(&mut self, port: u16, driver: &dyn Driver, config: &Config) {
        if port == self.open {
            return;
        }
        match driver.listen_as_primary(config, port) {
            Ok(()) => *self = Self { open: port, failed: 0 },
            Err(error) if std::mem::replace(&mut self.failed, port) != port => log::error!("{error}"),
            Err(_) => {}
        }
    }
}
