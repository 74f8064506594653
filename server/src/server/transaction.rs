//! Running MULTI's queue as one unit, unless a watched key has changed.

use perdure_store::command::Flags;
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use super::gate::Origin;
use super::{CommandEntry, Server};
use crate::clients::{Client, Transaction};

/// About what a watched key takes beside its name.
const WATCH_BYTES: usize = 512;

impl Server {
    pub(super) fn queue(&mut self, client: &mut Client, entry: &CommandEntry, args: Args) {
        if let Some(transaction) = client.session.transaction.as_mut().filter(|transaction| !transaction.is_doomed()) {
            transaction.queue(entry.id, self.scripts.flags_of(&entry.spec, args), args);
        }
        client.reply().simple("QUEUED");
    }

    pub(crate) fn watch(&mut self, client: &mut Client, key: &[u8]) {
        // A key that has expired goes now, so that its removal does not count as a change.
        let exists = self.database(client.session.db).peek(key).is_some();
        self.spread_changes(None);
        if self.shard.watch(client.conn(), (client.session.db, key.to_vec()), exists) {
            client.session.watched_bytes += 2 * key.len() + WATCH_BYTES;
        }
    }

    pub(crate) fn unwatch(&mut self, client: &mut Client) {
        client.session.watched_bytes = 0;
        self.shard.unwatch(client.conn());
    }

    pub(crate) fn discard_transaction(&mut self, client: &mut Client) {
        client.session.transaction = None;
        self.unwatch(client);
    }

    pub(crate) fn execute_transaction(&mut self, client: &mut Client, transaction: Transaction) -> Result {
        self.shard.expire_watched(client.conn(), self.now);
        self.spread_changes(None);
        let is_touched = self.shard.watches().is_touched(client.conn());
        self.unwatch(client);
        if transaction.is_doomed() {
            return Err(Error::fixed("EXECABORT Transaction discarded because of previous errors."));
        }
        if is_touched {
            client.reply().null_array();
            return Ok(());
        }
        client.reply().array(transaction.calls().len());
        self.nest(|server| {
            for call in transaction.calls() {
                let (entry, args) = (&server.commands.entries()[call.command], call.args());
                match server.admit(client, entry, &args, Origin::Transaction) {
                    // An error is that command's reply.
                    Ok(_) => _ = server.call_nested(client, entry, &args),
                    Err(error) => client.reply().error(error.text()),
                }
            }
        });
        self.shard.end_unit(self.now);
        if transaction.flags().contains(Flags::ADMIN) {
            self.shard.settle(self.now);
        }
        Ok(())
    }
}
