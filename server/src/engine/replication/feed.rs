//! Giving each replica its next bytes, a little at a time, so that a slow one holds no memory.
//!
//! A Perdure replica gets the snapshot while it is being written. It is followed by its final header and a mark:
//!
//! ```text
//! +FULLRESYNC <history> <offset>   +<lineage>   $EOF:<mark>   <file> <header> <mark>
//! ```
//!
//! Any other gets it once it is whole, after its length.

use std::sync::Arc;
use std::time::Duration;

use super::HEARTBEAT;
use super::replicas::{Replica, Stage, Transfer};
use crate::engine::{Client, Engine, Life};
use perdure_persistence::{LogState, Piece};

/// A replica's output is filled up to this.
const WINDOW: usize = 256 << 10;

type Fed = Result<(), String>;

impl Engine {
    pub(super) fn feed_replicas(&mut self) {
        let mut replicas = std::mem::take(&mut self.replication.replicas);
        replicas.retain_mut(|replica| self.work_on(replica, Self::feed));
        self.replication.replicas = replicas;
        self.note_slowest_replica();
    }

    /// Returns whether the replica stays.
    fn work_on(&mut self, replica: &mut Replica, work: impl FnOnce(&Self, &mut Replica, &mut Client) -> Fed) -> bool {
        let Some(mut client) = self.clients.take(replica.handle.slot) else { return true };
        let before = client.reply().len();
        let result = work(self, replica, &mut client);
        if let Err(cause) = &result {
            log::warn!("Dropping replica {}: {cause}", replica.address);
            client.life = Life::Killed;
        }
        if client.reply().len() > before {
            replica.spoken_at = self.now.monotonic;
        }
        if (client.reply().len() > before || client.life >= Life::Closing)
            && !std::mem::replace(&mut client.is_attended, true)
        {
            self.attended.push_back(client.slot);
        }
        self.clients.put_back(client);
        result.is_ok()
    }

    pub(super) fn note_slowest_replica(&mut self) {
        let slowest = self.replication.replicas.iter().map(|replica| replica.next).min();
        let backlog_bytes = self.config.replication.backlog_bytes.min(self.budget.limit() as u64 / 32);
        let (persistence, turn) = self.persist();
        persistence.note_slowest_replica(slowest, backlog_bytes, &turn);
    }

    fn feed(&self, replica: &mut Replica, client: &mut Client) -> Fed {
        self.check_pace(replica, client)?;
        if !replica.is_reading && client.life < Life::Closing {
            match replica.stage {
                Stage::Transfer(_) => self.feed_snapshot(replica, client),
                Stage::Sent => {}
                Stage::Online => self.feed_stream(replica, client)?,
            }
        }
        client.wants_refill = client.reply().len() >= WINDOW;
        Ok(())
    }

    fn check_pace(&self, replica: &mut Replica, client: &Client) -> Fed {
        let is_transfer = matches!(replica.stage, Stage::Transfer(_));
        let is_heard = replica.acknowledges && !is_transfer;
        let moved = if is_heard { client.bytes_received } else { client.bytes_sent() as u64 };
        if moved != replica.alive.1 || !is_heard && client.replies_pending().is_empty() {
            replica.alive = (self.now.monotonic, moved);
        }
        if self.now.since(replica.alive.0).as_secs() > self.config.replication.timeout_seconds {
            return Err("it has been silent for longer than repl-timeout".into());
        }
        let behind = self.persistence.end(&self.keyspace).0.saturating_sub(replica.next.0);
        let limit = self.config.network.output_limits[1].hard as u64;
        let has_passed_limit = limit > 0 && behind > limit.max(self.config.replication.backlog_bytes);
        let has_passed_limit = has_passed_limit || behind > self.budget.limit() as u64 / 16;
        if has_passed_limit && self.persistence.log_state() != LogState::On {
            return Err(
                "it has passed client-output-buffer-limit or its share of memory, and there is no log to catch up from"
                    .into(),
            );
        }
        Ok(())
    }

    fn feed_stream(&self, replica: &mut Replica, client: &mut Client) -> Fed {
        while client.reply().len() < WINDOW {
            match self.persistence.recent(replica.next) {
                Some(bytes @ [_, ..]) => {
                    client.reply().raw(bytes);
                    replica.next += bytes.len() as u64;
                }
                None if replica.next < self.persistence.released() => {
                    if !self.persistence.read_log(client.id, replica.next, &replica.cursor) {
                        return Err("the log no longer reaches back to it; see repl-kept-log-size".into());
                    }
                    replica.is_reading = true;
                    break;
                }
                _ => {
                    // Between two commands, and outside the count of offsets.
                    if replica.is_perdure() {
                        self.keep_alive(replica, client, HEARTBEAT);
                    }
                    break;
                }
            }
        }
        Ok(())
    }

    fn keep_alive(&self, replica: &Replica, client: &mut Client, period: Duration) {
        if self.now.since(replica.spoken_at) >= period && client.reply().is_empty() {
            client.reply().raw(b"\n");
        }
    }

    fn feed_snapshot(&self, replica: &mut Replica, client: &mut Client) {
        let is_perdure = replica.is_perdure();
        let Stage::Transfer(Transfer { spool, is_announced, position, .. }) = &mut replica.stage else { return };
        if let Some(place) = spool.place().filter(|_| !*is_announced) {
            (*is_announced, replica.next) = (true, place.offset);
            if replica.acknowledges {
                client.reply().simple(&format!("FULLRESYNC {} {}", place.history(), place.offset));
            }
            if is_perdure {
                client.reply().simple(&place.lineage.to_string());
            }
        }
        // In this order, since the length is final only once there is a header.
        let (header, written) = (spool.header(), spool.written());
        let sent = match *position {
            Some(sent) => sent,
            None if is_perdure && written > 0 => {
                client.reply().raw(format!("$EOF:{}\r\n", self.run_id).as_bytes());
                *position.insert(0)
            }
            None if header.is_some() => {
                client.reply().raw(format!("${written}\r\n").as_bytes());
                *position.insert(0)
            }
            None => return self.keep_alive(replica, client, HEARTBEAT),
        };
        match header {
            _ if sent < written && client.reply().len() >= WINDOW => {}
            _ if sent < written => {
                self.persistence.read_spool(client.id, Arc::clone(spool), sent);
                replica.is_reading = true;
            }
            Some(header) if is_perdure => {
                client.reply().raw(header);
                client.reply().raw(self.run_id.to_string().as_bytes());
                replica.stage = Stage::Sent;
            }
            Some(_) if replica.greeting.wants_snapshot_only => client.life = Life::Closing,
            Some(_) => replica.stage = Stage::Online,
            None => {}
        }
    }

    /// Takes what the feed lane has read.
    pub(in crate::engine) fn take_piece(&mut self, piece: Piece) {
        let replicas = &mut self.replication.replicas;
        let Some(index) = replicas.iter().position(|replica| replica.handle.id == piece.reader) else { return };
        let mut replica = replicas.remove(index);
        let stays = self.work_on(&mut replica, |_, replica, client| {
            let (bytes, cursor) = piece.result?;
            client.reply().raw(&bytes);
            replica.is_reading = false;
            match &mut replica.stage {
                Stage::Transfer(transfer) => {
                    transfer.position = transfer.position.map(|sent| sent + bytes.len() as u64)
                }
                _ => (replica.next, replica.cursor) = (replica.next + bytes.len() as u64, cursor),
            }
            Ok(())
        });
        if stays {
            self.replication.replicas.insert(index, replica);
        }
    }
}
