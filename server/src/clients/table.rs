//! The clients by their connections, what memory they take, and whose sockets need looking at.

use std::collections::VecDeque;

use super::outbox::Push;
use super::{Client, ConnId, ConnState, Handle};

#[derive(Default)]
pub struct ClientTable {
    clients: Vec<Option<Box<Client>>>,
    /// Also while the client is checked out. Zero for a free place.
    ids: Vec<u64>,
    free: Vec<ConnId>,
    last_id: u64,
    memory: usize,
    attended: VecDeque<ConnId>,
    /// For clients that are checked out. None: there was no room to keep it.
    deferred: Vec<(ConnId, Option<Push>)>,
}

impl ClientTable {
    /// With those that are checked out.
    pub fn count(&self) -> usize {
        self.clients.len() - self.free.len()
    }

    /// What all of them took when each was last counted.
    #[inline]
    pub fn memory(&self) -> usize {
        self.memory
    }

    /// None also while it is checked out.
    #[inline]
    pub fn get(&self, conn: ConnId) -> Option<&Client> {
        self.clients.get(conn.0)?.as_deref()
    }

    /// For a change that neither takes memory nor concerns the socket.
    #[inline]
    pub fn get_mut(&mut self, conn: ConnId) -> Option<&mut Client> {
        self.clients.get_mut(conn.0)?.as_deref_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        self.clients.iter().flatten().map(Box::as_ref)
    }

    pub fn conns(&self) -> Vec<ConnId> {
        self.conns_if(|_| true)
    }

    pub fn conns_if(&self, is_meant: impl Fn(&Client) -> bool) -> Vec<ConnId> {
        self.iter().filter(|client| is_meant(client)).map(Client::conn).collect()
    }

    #[inline]
    pub fn check_out(&mut self, conn: ConnId) -> Option<Box<Client>> {
        self.clients.get_mut(conn.0)?.take()
    }

    /// Frees the place of a client that was checked out.
    pub fn remove(&mut self, client: &Client) {
        self.ids[client.conn().0] = 0;
        self.free.push(client.conn());
        self.memory -= client.counted;
    }

    #[inline]
    pub(super) fn recount(&mut self, client: &mut Client) {
        client.recount(&mut self.memory);
    }

    /// Changes a client, and has its socket looked at.
    #[inline]
    pub fn update<T>(&mut self, conn: ConnId, change: impl FnOnce(&mut Client) -> T) -> Option<T> {
        self.attend(conn);
        self.update_quietly(conn, change)
    }

    pub fn kill(&mut self, conn: ConnId) {
        self.update(conn, |client| client.close(ConnState::Killed));
    }

    /// The next client that may have something to send, be ready for input again, or be finished.
    pub fn next_to_attend(&mut self) -> Option<ConnId> {
        let conn = self.attended.pop_front()?;
        if let Some(client) = self.get_mut(conn) {
            client.is_attended = false;
        }
        Some(conn)
    }

    /// The clients that [`ClientTable::next_to_attend`] has yet to give.
    pub fn to_attend(&self) -> impl ExactSizeIterator<Item = ConnId> {
        self.attended.iter().copied()
    }

    pub(super) fn add(&mut self, make: impl FnOnce(Handle) -> Client) -> ConnId {
        let conn = self.free.pop().unwrap_or_else(|| {
            self.clients.push(None);
            self.ids.push(0);
            ConnId(self.clients.len() - 1)
        });
        self.last_id += 1;
        self.ids[conn.0] = self.last_id;
        let client = self.clients[conn.0].insert(Box::new(make(Handle { conn, id: self.last_id })));
        client.recount(&mut self.memory);
        conn
    }

    pub(super) fn contains(&self, handle: Handle) -> bool {
        self.ids.get(handle.conn.0) == Some(&handle.id)
    }

    #[inline]
    pub(super) fn check_in(&mut self, mut client: Box<Client>) {
        let conn = client.conn();
        self.recount(&mut client);
        self.clients[conn.0] = Some(client);
        self.attend(conn);
    }

    #[inline]
    pub(super) fn update_quietly<T>(&mut self, conn: ConnId, change: impl FnOnce(&mut Client) -> T) -> Option<T> {
        let client = self.clients.get_mut(conn.0)?.as_deref_mut()?;
        let result = change(client);
        client.recount(&mut self.memory);
        Some(result)
    }

    #[inline]
    pub(super) fn attend(&mut self, conn: ConnId) {
        if self.get_mut(conn).is_some_and(|client| !std::mem::replace(&mut client.is_attended, true)) {
            self.attended.push_back(conn);
        }
    }

    pub(super) fn defer(&mut self, conn: ConnId, push: Option<Push>) {
        self.deferred.push((conn, push));
    }

    #[inline]
    pub(super) fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    pub(super) fn take_deferred(&mut self, conn: ConnId) -> Vec<Option<Push>> {
        self.deferred.extract_if(.., |(to, _)| *to == conn).map(|(_, push)| push).collect()
    }
}
