//! What the sidecar needs from `INFO persistence` and `INFO memory`.

use perdure_control::InfoFields;

#[derive(Clone, Debug, Default)]
pub struct Info {
    pub loading: bool,
    pub log_enabled: bool,
    pub log_write_failed: bool,
    /// Running or scheduled.
    pub rewriting: bool,
    pub rewrite_failed: bool,
    pub saving: bool,
    pub save_failed: bool,
    pub saves: u64,
    /// That of the server's container.
    pub memory_limit: Option<u64>,
}

impl Info {
    pub fn of(fields: &InfoFields) -> Option<Self> {
        let flag = |name| Some(fields.text(name)? == "1");
        let failed = |name| Some(fields.text(name)? != "ok");
        Some(Self {
            loading: flag("loading")?,
            log_enabled: flag("aof_enabled")?,
            log_write_failed: failed("aof_last_write_status")?,
            rewriting: flag("aof_rewrite_in_progress")? || flag("aof_rewrite_scheduled")?,
            rewrite_failed: failed("aof_last_bgrewrite_status")?,
            saving: flag("rdb_bgsave_in_progress")?,
            save_failed: failed("rdb_last_bgsave_status")?,
            saves: fields.number("rdb_saves")?,
            memory_limit: fields.number("container_memory_limit").filter(|bytes| *bytes > 0),
        })
    }

    /// What is failing, of the things that are turned on.
    pub fn failure(&self, snapshots_enabled: bool) -> Option<&'static str> {
        if self.log_enabled && self.log_write_failed {
            Some("the log cannot be written")
        } else if snapshots_enabled && self.save_failed {
            Some("the last snapshot failed")
        } else if self.log_enabled && self.rewrite_failed {
            Some("the last rewrite of the log failed")
        } else {
            None
        }
    }
}
