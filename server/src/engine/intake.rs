//! A client's input while an I/O thread receives and parses into it.

use perdure_formats::resp::Limits;

use super::connections::RUN;
use super::input::Input;
use super::{Engine, Part, Slot};

#[derive(Default)]
pub struct Intake {
    input: Input,
    /// None for a stranger, whose limits change with AUTH, and for a primary, which sends no requests.
    limits: Option<Limits>,
    received: usize,
}

impl Intake {
    pub fn space(&mut self) -> &mut [u8] {
        self.input.space()
    }

    /// This many bytes were put at the start of [`Intake::space`].
    pub fn received(&mut self, len: usize) {
        self.input.received(len);
        self.received += len;
        if let Some(limits) = &self.limits {
            self.input.parse(limits, RUN);
        }
    }
}

impl Engine {
    /// For a client that [`Engine::wants_input`]. No command may run until it is returned.
    pub fn lend_input(&mut self, slot: Slot) -> Intake {
        let client = self.clients.get(slot).filter(|client| client.part != Part::Primary);
        let limits = client.filter(|client| !self.needs_password(client)).map(|_| self.request_limits());
        let input = self.clients.get_mut(slot).map(|client| std::mem::take(&mut client.input));
        Intake { input: input.unwrap_or_default(), limits, received: 0 }
    }

    /// The requests run at the next [`Engine::received`], which is then given no further bytes.
    pub fn return_input(&mut self, slot: Slot, intake: Intake) {
        self.stats.bytes_received += intake.received as u64;
        self.stats.threaded_reads += 1;
        if let Some(client) = self.clients.get_mut(slot) {
            client.input = intake.input;
            client.bytes_received += intake.received as u64;
        }
    }

    pub fn sent_by_io_thread(&mut self, slot: Slot, len: usize) {
        self.stats.threaded_writes += 1;
        self.sent(slot, len);
    }
}
