//! Opens authenticated connections, also while the password is changing.

use std::path::{Path, PathBuf};

use perdure_api::contract::local::passwords_file;
use perdure_control::client::{ClientError, Connection};
use perdure_runtime::file;
use tokio::sync::watch;

use crate::Error;
use crate::inputs::Site;

/// Knows every password that a running server may have. The list is kept in a file beside the config, so a sidecar
/// that restarts in the middle of a change is not locked out.
pub struct Access {
    socket: PathBuf,
    file: PathBuf,
    passwords: watch::Sender<Vec<String>>,
}

impl Access {
    pub fn new(site: &Site) -> Self {
        Self::beside(&site.config_file, &site.socket_file)
    }

    pub fn beside(config_file: &Path, socket: &Path) -> Self {
        let file = passwords_file(config_file);
        let passwords = std::fs::read_to_string(&file).unwrap_or_default().lines().map(str::to_owned).collect();
        Self { socket: socket.to_owned(), file, passwords: watch::Sender::new(passwords) }
    }

    /// Call it before a password goes into the config or into the server.
    pub fn learn(&self, password: Option<&str>) -> Result<(), Error> {
        let mut passwords = self.passwords.borrow().clone();
        passwords.retain(|known| Some(known.as_str()) != password);
        passwords.splice(..0, password.map(str::to_owned));
        self.store(passwords)
    }

    /// Call it once both the config and the server have this password.
    pub fn forget_others(&self, password: Option<&str>) -> Result<(), Error> {
        self.store(password.map(str::to_owned).into_iter().collect())
    }

    fn store(&self, passwords: Vec<String>) -> Result<(), Error> {
        if *self.passwords.borrow() != passwords {
            file::replace(&self.file, passwords.join("\n").as_bytes())?;
            self.passwords.send_replace(passwords);
        }
        Ok(())
    }

    pub async fn connect(&self) -> Result<Connection, ClientError> {
        Connection::log_in(&self.socket, || self.passwords.borrow().clone()).await
    }
}
