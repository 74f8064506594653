//! Messages that are no replies, on their way to clients.

use std::time::Duration;

use perdure_formats::resp::write_bulk;
use perdure_store::room;

use super::table::ClientTable;
use super::{BufferLimits, Client, ConnId, ConnState, Handle, Moment};

#[derive(Clone)]
pub struct Push {
    pub len: usize,
    /// That many encoded elements.
    pub body: Vec<u8>,
    /// A client that does not pass this gets nothing.
    pub suits: fn(&Client) -> bool,
}

impl Push {
    pub fn of(parts: &[&[u8]]) -> Self {
        let mut body = Vec::new();
        for part in parts {
            write_bulk(&mut body, part);
        }
        Self { len: parts.len(), body, suits: |_| true }
    }

    fn write_to(&self, client: &mut Client) {
        if client.state < ConnState::Closing && (self.suits)(client) {
            client.reply().push(self.len);
            client.reply().raw(&self.body);
        }
    }
}

/// Writes to clients within their limits.
pub struct Outbox<'a> {
    table: &'a mut ClientTable,
    limits: &'a mut BufferLimits,
    moment: Moment,
}

impl<'a> Outbox<'a> {
    pub(super) fn new(table: &'a mut ClientTable, limits: &'a mut BufferLimits, moment: Moment) -> Self {
        Self { table, limits, moment }
    }

    pub(super) fn reaches(&self, handle: Handle) -> bool {
        self.table.contains(handle)
    }

    pub(super) fn push(&mut self, conn: ConnId, push: &Push) {
        if self.table.get(conn).is_some() {
            return self.write(conn, |client| push.write_to(client));
        }
        let has_room = push.body.len() < 1024 || room::has(2 * push.body.len());
        self.table.defer(conn, has_room.then(|| push.clone()));
    }

    /// A client that is checked out gets nothing.
    pub(super) fn write(&mut self, conn: ConnId, write: impl FnOnce(&mut Client)) {
        self.table.update(conn, |client| {
            write(client);
            self.limits.limit_output(client, self.moment.now);
        });
        self.limits.bound(self.table, self.moment.log_bytes);
    }
}

/// Writes what was pushed while the client was checked out.
pub(super) fn deliver(pushes: Vec<Option<Push>>, client: &mut Client, limits: &mut BufferLimits, now: Duration) {
    for push in pushes {
        match push {
            Some(push) => {
                push.write_to(client);
                limits.limit_output(client, now);
            }
            None if client.state == ConnState::Killed => {}
            None => limits.evict(client, "its messages do not fit the memory limit"),
        }
    }
}
