//! Commands on the expiry of hash fields.

pub const PATTERNS: super::Family = &[
    (6, "(HEXPIRE <hash> <seconds>|HPEXPIRE <hash> <milliseconds>) [NX|XX|GT|LT] FIELDS 2 <member> <member>"),
    (6, "(HEXPIREAT <hash> <time>|HPEXPIREAT <hash> <time-ms>) [NX|XX|GT|LT] FIELDS 2 <member> <member>"),
    (2, "(HEXPIRE <hash> <bad-life>|HPEXPIREAT <hash> 1) FIELDS 1 <member>"),
    (8, "(HTTL|HPTTL|HEXPIRETIME|HPEXPIRETIME|HPERSIST) <hash> FIELDS 3 <member> <member> <member>"),
    (6, "HSETEX <hash> [FNX|FXX] [EX <seconds>|PXAT <time-ms>|KEEPTTL] FIELDS 2 <member> <value> <member> <integer>"),
    (4, "HGETEX <hash> [PX <milliseconds>|EXAT <time>|PXAT 1|PERSIST] FIELDS 2 <member> <member>"),
    (2, "HGETDEL <hash> FIELDS 2 <member> <member>"),
];

/// Fields that expire among the commands that use them.
pub const UNREPEATABLE: super::Family = &[(8, "HPEXPIRE <hash> <short-life-ms> FIELDS 2 <member> <member>")];
