//! Commands that set and read the expiry of keys.

pub const PATTERNS: super::Family = &[
    (24, "(EXPIRE <key> <seconds>|PEXPIRE <key> <milliseconds>) [NX|XX|GT|LT]"),
    (24, "(EXPIREAT <key> <time>|PEXPIREAT <key> <time-ms>) [NX|XX|GT|LT]"),
    (3, "EXPIREAT <key> <time> {NX|XX|GT|LT}"),
    (4, "(EXPIRE|PEXPIRE|EXPIREAT) <key> <bad-life> [NX|XX|GT|LT]"),
    (2, "PEXPIREAT <key> (1|0|-1) [NX|XX|GT|LT]"),
    (8, "PERSIST <key>"),
    (16, "(TTL|PTTL|EXPIRETIME|PEXPIRETIME) <key>"),
];

/// Keys that expire among the commands that use them.
pub const UNREPEATABLE: super::Family =
    &[(10, "PEXPIRE <key> <short-life-ms>"), (10, "SET <counter> <integer> PX <short-life-ms>")];
