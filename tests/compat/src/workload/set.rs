//! Set commands.

pub const PATTERNS: super::Family = &[
    (30, "SADD (<set> {<member>}|<numbers> {<integer>|<number>})"),
    (6, "SADD (<set> {<name>}...|<numbers> {<number>}...)"),
    (14, "SREM (<set> {<member>}|<numbers> {<integer>})"),
    (3, "SREM (<set> {<name> <name> <name>}...|<numbers> {<number> <number> <number>}...)"),
    (12, "(SCARD|SMEMBERS) (<set>|<numbers>)"),
    (8, "SISMEMBER (<set> <member>|<numbers> <integer>)"),
    (6, "SMISMEMBER (<set>|<numbers>) {<member>}"),
    (8, "SMOVE (<set>|<numbers>) (<set>|<numbers>) <member>"),
    (12, "(SINTER|SUNION|SDIFF) {<set>|<numbers>}"),
    (8, "(SINTERSTORE|SUNIONSTORE|SDIFFSTORE) (<set> {<set>|<numbers>}|<numbers> {<numbers>})"),
    (6, "SINTERCARD (1 <set>|2 <set> <set>|3 <numbers> <numbers> <set>) [LIMIT <count>]"),
    (6, "SRANDMEMBER (<set>|<numbers>) [<signed-count>]"),
    // From a copy that is then dropped, because each server pops other members.
    (6, "SUNIONSTORE popped (<set>|<numbers>); SPOP popped [<signed-count>]; SCARD popped; DEL popped"),
];

pub const UNREPEATABLE: super::Family = &[(16, "SPOP (<set>|<numbers>) [<count>]")];
