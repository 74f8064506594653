//! Reading and writing many sockets at once on the I/O threads, ahead of their usual turns.
//!
//! No command runs meanwhile, and each turn still comes: it finds its bytes read, or none left to send. So the order of
//! commands and the rules for replies are as without threads.

use super::Sockets;
use crate::engine::{Engine, Slot};
use crate::net::connection::{Connection, Reading};

impl Sockets {
    /// Takes a connection out for the time of the work, so that none is worked on twice.
    fn take_if(&mut self, slot: Slot, wanted: impl FnOnce(&mut Connection) -> bool) -> Option<Connection> {
        self.connections.get_mut(slot.0)?.take_if(wanted)
    }

    pub fn read_together(&mut self, engine: &mut Engine) {
        self.io_threads.resize(engine.config().network.io_threads);
        if !self.io_threads.are_worthwhile(self.readable.len()) {
            return;
        }
        let slots = self.readable.clone();
        let lend = |slot: Slot| {
            let is_due = |it: &mut Connection| it.is_queued && it.may_read && !it.has_read_ahead;
            let connection = self.take_if(slot, |connection| is_due(connection) && engine.wants_input(slot))?;
            Some((slot, connection, engine.lend_input(slot), Reading::Nothing))
        };
        let mut jobs: Vec<_> = slots.into_iter().filter_map(lend).collect();
        self.io_threads.share(&mut jobs, |(_, connection, intake, reading)| {
            *reading = connection.read(intake.space());
            if let Reading::Bytes(len) = *reading {
                intake.received(len);
            }
        });
        let mut broken = Vec::new();
        for (slot, mut connection, intake, reading) in jobs {
            engine.return_input(slot, intake);
            match reading {
                Reading::Bytes(_) => connection.has_read_ahead = true,
                // Its turn meets the end again.
                Reading::End => connection.may_read = true,
                Reading::Broken => broken.push(slot),
                Reading::Nothing => {}
            }
            self.connections[slot.0] = Some(connection);
        }
        broken.into_iter().for_each(|slot| self.close(engine, slot));
    }

    pub(super) fn send_together(&mut self, engine: &mut Engine) {
        if !self.io_threads.are_worthwhile(self.unfinished.len() + engine.to_attend().len()) {
            return;
        }
        let slots: Vec<_> = self.unfinished.iter().copied().chain(engine.to_attend()).collect();
        let lend = |slot: Slot| {
            let bytes = engine.sendable(slot);
            Some((slot, self.take_if(slot, |it| it.may_write && !bytes.is_empty())?, bytes, None))
        };
        let mut jobs: Vec<_> = slots.into_iter().filter_map(lend).collect();
        self.io_threads.share(&mut jobs, |(_, connection, bytes, sent)| *sent = connection.send(bytes).ok());
        let put_back = |(slot, connection, _, sent): (Slot, Connection, _, _)| {
            self.connections[slot.0] = Some(connection);
            (slot, sent)
        };
        for (slot, sent) in jobs.into_iter().map(put_back).collect::<Vec<_>>() {
            match sent {
                Some(len) => engine.sent_by_io_thread(slot, len),
                None => self.close(engine, slot),
            }
        }
    }
}
