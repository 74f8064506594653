//! List commands.

pub const PATTERNS: super::Family = &[
    (36, "(LPUSH|RPUSH) <list> {<member>|<value>}"),
    (6, "(LPUSH|RPUSH) <list> {<member> <name>}..."),
    (6, "(LPUSHX|RPUSHX) <list> {<member>}"),
    (20, "(LPOP|RPOP) <list> [<count>]"),
    (6, "LMPOP (1 <list>|2 <list> <list>) (LEFT|RIGHT) [COUNT <count>]"),
    (6, "LLEN <list>"),
    (14, "LRANGE <list> <index> <index>"),
    (10, "LINDEX <list> <index>"),
    // Not <index>: in a small list, Valkey cuts that of LSET to 32 bits.
    (10, "LSET <list> <signed-count> <value>"),
    (12, "LINSERT <list> (BEFORE|AFTER) <member> <value>"),
    (12, "LREM <list> <signed-count> <member>"),
    (6, "LTRIM <list> (<index> <index>|<count> -2)"),
    (12, "LPOS <list> <member> [RANK <signed-count>] [COUNT <count>] [MAXLEN <count>]"),
    (10, "LMOVE <list> <list> (LEFT|RIGHT) (LEFT|RIGHT)"),
    (4, "RPOPLPUSH <list> <list>"),
];
