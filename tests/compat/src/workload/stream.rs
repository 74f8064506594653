//! Stream commands, with consumer groups.

pub const PATTERNS: super::Family = &[
    (40, "XADD <stream> [NOMKSTREAM] [MAXLEN [=] <offset>|MINID <id>] <next-id> {<member> <value>}"),
    (2, "XADD <stream> (<id>|0-0) <member> <member>"),
    (3, "XLEN <stream>"),
    (8, "(XRANGE|XREVRANGE) <stream> <id-bound> <id-bound> [COUNT <count>]"),
    (4, "XREAD [COUNT <count>] STREAMS (<stream> (<id>|0|$|+)|<stream> <stream> <id> 0)"),
    (5, "XDEL <stream> {<id>}"),
    (2, "XTRIM <stream> (MAXLEN [=] <count>|MINID <id>)"),
    (1, "XSETID <stream> (<next-id>|<id>) [ENTRIESADDED <offset>] [MAXDELETEDID <id>]"),
    (8, "XGROUP CREATE <stream> <group> (0|$|<id>) [MKSTREAM] [ENTRIESREAD <count>]"),
    (2, "XGROUP (SETID <stream> <group> (0|$|<id>) [ENTRIESREAD <count>]|DESTROY <stream> <group>)"),
    (3, "XGROUP (CREATECONSUMER|DELCONSUMER) <stream> <group> <consumer>"),
    (12, "XREADGROUP GROUP <group> <consumer> [COUNT <count>] [NOACK] STREAMS <stream> (>|>|>|0|<id>)"),
    (5, "XACK <stream> <group> {<id>}"),
    (4, "(XPENDING <stream> <group>|XINFO GROUPS <stream>)"),
    (4, "XCLAIM <stream> <group> <consumer> 0 {<id>} [RETRYCOUNT <count>] [FORCE] [JUSTID]"),
    (3, "XAUTOCLAIM <stream> <group> <consumer> 0 (0|<id>) [COUNT <count>] [JUSTID]"),
];

/// Ids from the clock, and trimming that depends on the layout in memory.
pub const UNREPEATABLE: super::Family = &[
    (10, "XADD timed [MAXLEN ~ <offset>] * {<member> <value>}"),
    (2, "XTRIM (timed|<stream>) (MAXLEN ~ <count>|MINID ~ <id>) [LIMIT <count>]"),
];
