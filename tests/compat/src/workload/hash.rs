//! Hash commands.

pub const PATTERNS: super::Family = &[
    (30, "(HSET|HSET|HMSET) <hash> {<member> (<value>|<integer>|<integer>)}"),
    (4, "HSET <hash> {<name> <member>}..."),
    (6, "HSETNX <hash> <member> <value>"),
    (18, "(HGET|HEXISTS|HSTRLEN) <hash> <member>"),
    (6, "HMGET <hash> {<member>}"),
    (14, "HDEL <hash> {<member>}"),
    (3, "HDEL <hash> {<name> <name> <name>}..."),
    (14, "(HLEN|HGETALL|HKEYS|HVALS) <hash>"),
    (12, "HINCRBY <hash> <member> <integer>"),
    (6, "HINCRBYFLOAT <hash> <member> <decimal>"),
    (6, "HRANDFIELD <hash> [<signed-count> [WITHVALUES]]"),
];
