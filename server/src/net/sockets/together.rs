//! Reading and writing many sockets at once on the I/O threads, ahead of their usual turns.
//!
//! No command runs meanwhile, and each turn still comes: it finds its bytes read, or none left to send. So the order of
//! commands and the rules for replies are as without threads.

use super::Sockets;
use crate::clients::{Client, ConnId};
use crate::net::connection::{Connection, Reading};
use crate::server::Server;

impl Sockets {
    /// Takes a connection out for the time of the work, so that none is worked on twice.
    fn take_if(&mut self, conn: ConnId, wanted: impl FnOnce(&mut Connection) -> bool) -> Option<Connection> {
        self.connections.get_mut(conn.0)?.take_if(wanted)
    }

    pub fn read_together(&mut self, server: &mut Server) {
        self.io_threads.resize(server.config().network.io_threads);
        if !self.io_threads.are_worthwhile(self.readable.len()) {
            return;
        }
        let conns = self.readable.clone();
        let lend = |conn: ConnId| {
            let is_due = |it: &mut Connection| it.is_queued && it.may_read && !it.has_read_ahead;
            let connection = self.take_if(conn, |connection| {
                is_due(connection) && server.clients().table().get(conn).is_some_and(Client::wants_input)
            })?;
            Some((conn, connection, server.lend_input(conn)?, Reading::Nothing))
        };
        let mut jobs: Vec<_> = conns.into_iter().filter_map(lend).collect();
        self.io_threads.share(&mut jobs, |(_, connection, intake, reading)| {
            *reading = connection.read(intake.space());
            if let Reading::Bytes(len) = *reading {
                intake.received(len);
            }
        });
        let mut broken = Vec::new();
        for (conn, mut connection, intake, reading) in jobs {
            server.clients_mut().return_input(conn, intake);
            match reading {
                Reading::Bytes(_) => connection.has_read_ahead = true,
                // Its turn meets the end again.
                Reading::End => connection.may_read = true,
                Reading::Broken => broken.push(conn),
                Reading::Nothing => {}
            }
            self.connections[conn.0] = Some(connection);
        }
        broken.into_iter().for_each(|conn| self.close(server, conn));
    }

    pub(super) fn send_together(&mut self, server: &mut Server) {
        if !self.io_threads.are_worthwhile(self.unfinished.len() + server.clients().table().to_attend().len()) {
            return;
        }
        let conns: Vec<_> = self.unfinished.iter().copied().chain(server.clients().table().to_attend()).collect();
        let lend = |conn: ConnId| {
            let bytes = server.clients().sendable(conn);
            Some((conn, self.take_if(conn, |it| it.may_write && !bytes.is_empty())?, bytes, None))
        };
        let mut jobs: Vec<_> = conns.into_iter().filter_map(lend).collect();
        self.io_threads.share(&mut jobs, |(_, connection, bytes, sent)| *sent = connection.send(bytes).ok());
        let put_back = |(conn, connection, _, sent): (ConnId, Connection, _, _)| {
            self.connections[conn.0] = Some(connection);
            (conn, sent)
        };
        for (conn, sent) in jobs.into_iter().map(put_back).collect::<Vec<_>>() {
            match sent {
                Some(len) => {
                    server.clients_mut().count_threaded_write();
                    server.sent(conn, len);
                }
                None => self.close(server, conn),
            }
        }
    }
}
