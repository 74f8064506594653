//! The replies of the PERDURE commands. The server writes these types, and the sidecar reads them.

use std::time::Duration;

use perdure_formats::aof::{HistoryId, Lineage, LogOffset};
use perdure_formats::resp::{ReplyBuffer, Value};

use crate::fields::{Field, FieldError, map, words};

words! {
    Role {
        "loading" => Loading,
        "fenced" => Fenced,
        /// A primary that needs no permit.
        "primary" => Primary,
        "leader" => Leader,
        "replica" => Replica,
    }
}

words! {
    /// That of a replica's link to its primary.
    LinkState {
        "none" => None,
        "connecting" => Connecting,
        "syncing" => Syncing,
        "up" => Up,
    }
}

words! {
    ReplicaState {
        "syncing" => Syncing,
        "online" => Online,
    }
}

map! {
    /// PERDURE ROLE
    RoleReport {
        "role" => role: Role,
        /// Names this process between two losses of its role.
        "epoch" => epoch: String,
        "history" => history: HistoryId,
        "lineage" => lineage: Lineage,
        "primary-host" => primary_host: String,
        "link" => link: LinkState,
        "link-error" => link_error: String,
        "set-aside-last" => set_aside_last: String,
        /// The server's monotonic clock, by which a permit ends.
        "clock-ms" => clock: Duration,
        "term" => term: u64,
        /// The end of the log, logged or not.
        "offset" => offset: LogOffset,
        "logged" => logged: LogOffset,
        "committed" => committed: LogOffset,
        "keys" => keys: u64,
        "serving" => is_serving: bool,
        "permit-ms" => permit_left: Duration,
        "primary-port" => primary_port: u16,
        "link-age-ms" => link_age: Option<Duration>,
        "set-aside-files" => set_aside_files: u64,
        "set-aside-bytes" => set_aside_bytes: u64,
        "replicas" => replicas: Vec<ReplicaReport>,
    }
}

map! {
    ReplicaReport {
        "member" => member: String,
        "state" => state: ReplicaState,
        "offset" => offset: LogOffset,
        "ack-age-ms" => ack_age: Option<Duration>,
    }
}

map! {
    /// PERDURE SNAPSHOT
    SnapshotReport {
        "history" => history: HistoryId,
        "offset" => offset: LogOffset,
        /// Since the Unix epoch.
        "time-ms" => time: Duration,
        "keys" => keys: u64,
        "bytes" => bytes: u64,
        /// The database that the log has selected at that offset.
        "db" => db: Option<u64>,
        "lineage" => lineage: Lineage,
    }
}

map! {
    /// PERDURE PIN
    PinReport {
        /// The oldest offset on disk.
        "start" => start: LogOffset,
        /// The end of what is acknowledged.
        "end" => end: LogOffset,
        /// Nothing past `end` was written by this time since the Unix epoch. Zero if there is no such time.
        "through-ms" => through: Duration,
        "lineage" => lineage: Lineage,
        /// Oldest first.
        "files" => files: Vec<PinnedFile>,
    }
}

map! {
    PinnedFile {
        /// From the data directory.
        "path" => path: String,
        /// That of its first command.
        "offset" => offset: LogOffset,
    }
}

#[cfg(test)]
mod tests {
    use perdure_formats::resp::{Protocol, parse_value};

    use super::*;

    fn pin_report() -> (PinReport, Vec<Value>) {
        let report = PinReport {
            start: LogOffset(5),
            end: LogOffset(9),
            through: Duration::from_millis(7),
            lineage: Lineage::root(HistoryId([1; 20])),
            files: vec![PinnedFile { path: "log/a".into(), offset: LogOffset(5) }],
        };
        let mut reply = ReplyBuffer::new(Protocol::Resp2);
        report.write(&mut reply);
        let Ok(Some((Value::Array(items), _))) = parse_value(reply.as_bytes()) else { panic!("a map is an array") };
        (report, items)
    }

    #[test]
    fn a_reply_is_read_as_it_was_written_whatever_a_later_server_adds() {
        let (report, mut items) = pin_report();
        items.extend([Value::Bulk("new".into()), Value::Null]);
        assert_eq!(PinReport::read(&Value::Array(items)), Ok(report));
    }

    #[test]
    fn a_missing_or_malformed_field_is_an_error_that_names_it() {
        for (index, name) in ["start", "end", "through-ms", "lineage", "files"].into_iter().enumerate() {
            let (_, mut items) = pin_report();
            items[2 * index + 1] = Value::Integer(-2);
            assert_eq!(PinReport::read(&Value::Array(items.clone())), Err(FieldError::Malformed(name)));
            items.drain(2 * index..2 * index + 2);
            assert_eq!(PinReport::read(&Value::Array(items)), Err(FieldError::Missing(name)));
        }
    }
}
