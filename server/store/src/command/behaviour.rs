//! What the rest of the server must know about a command, and COMMAND does not show. Nothing else looks at its name.

use crate::context::Args;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Traits: u32 {
        /// Runs at once inside MULTI.
        const NEVER_QUEUED = 1;
        /// Runs the queued commands, and is admitted as they would be.
        const RUNS_QUEUE = 1 << 1;
        /// A RESP2 client may call it while subscribed.
        const WHILE_SUBSCRIBED = 1 << 2;
        /// Answers with messages, which CLIENT REPLY does not switch off.
        const PUSHES = 1 << 3;
        /// Is not the command whose reply CLIENT REPLY SKIP skips.
        const SETS_REPLY_MODE = 1 << 4;
        /// Is not the command that CLIENT CACHING applies to.
        const SETS_CACHING = 1 << 5;
        /// Counts as a use of its keys despite CLIENT NO-TOUCH.
        const ALWAYS_TOUCHES = 1 << 6;
        /// Where it cannot block it answers with a null, and not as at its time-out.
        const NULL_UNLESS_BLOCKING = 1 << 7;
        /// With save points, a save follows it.
        const SAVES_AFTERWARDS = 1 << 8;
        /// Blocks for a consumer group, and so also wakes when its key goes.
        const READS_GROUP = 1 << 9;
        /// May read keys that its arguments do not name.
        const READS_ANY_KEY = 1 << 10;
        /// Needs `enable-debug-command`.
        const DEBUG = 1 << 11;
        /// Is answered during a shutdown, a reload or a full sync.
        const WHILE_DRAINING = 1 << 12;
        /// Is answered at once during a load, however short.
        const NEVER_WAITS_FOR_LOAD = 1 << 13;
        /// Works beside a busy script only with NOSAVE.
        const BUSY_NEEDS_NOSAVE = 1 << 14;
        /// Its reply has no order, so Redis 6 and older sorted it for scripts.
        const UNORDERED = 1 << 15;
        /// With a key and a value alone, it only stores that string.
        const PLAIN_SET = 1 << 16;
        /// Does not work on the connection's database, whatever its categories say.
        const OTHER_DATABASES = 1 << 17;
    }
}

/// What a command's arguments name, other than keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Nothing,
    OneChannel,
    Channels,
    ChannelPatterns,
    /// The databases in this many arguments, from this index.
    Databases {
        from: usize,
        count: usize,
    },
    /// The databases after COPY's DB options.
    CopyTargets,
    AllDatabases,
    /// The keys that SORT's BY and GET make from its elements.
    SortPatterns,
}

/// How a command's first argument names the script that it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptBy {
    Source,
    Sha,
    Function,
}

/// What a command other than a data command means in a log, in a primary's stream, or in a script that a log holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replay {
    Refused,
    Nothing,
    Select,
    /// It changes the function libraries.
    Libraries,
    ScriptLoad,
    Script(ScriptBy),
    Publish,
    ShardPublish,
    Ping,
    Echo,
    Time,
}

/// Whether the argument with this index must not be shown by MONITOR or SLOWLOG.
pub type IsSecret = fn(Args, usize) -> bool;

/// Which argument is nearly always a key, for a call that has yet to be looked up: the first, or for a script the third.
#[inline]
pub fn likely_key_index(name: &[u8]) -> usize {
    let start = name.first_chunk().map(|start: &[u8; 4]| start.map(|letter| letter | 0x20));
    if matches!(start.as_ref(), Some(b"eval" | b"fcal")) { 3 } else { 1 }
}
