//! Commands on keys of any type, and on whole databases.

pub const PATTERNS: super::Family = &[
    (16, "(DEL|UNLINK) {<key>}"),
    (8, "(EXISTS|TOUCH) {<key>}"),
    (8, "TYPE <key>"),
    (8, "(RENAME|RENAMENX) (<string> <string>|<list> <list>|<hash> <hash>|<set> <set>|<zset> <zset>|<key> <key>)"),
    (8, "COPY (<string> <string>|<list> <list>|<hash> <hash>|<set> <set>|<zset> <zset>) [DB <database>] [REPLACE]"),
    (3, "(SORT|SORT_RO) (<numbers>|<list>) [LIMIT <signed-count> <signed-count>] [ASC|DESC] [{GET (#|counter:*)}]"),
    // Only with STORE does ALPHA compare bytes, and only a list has an order to keep.
    (2, "SORT (<list>|<set>|<zset>) ALPHA [DESC] [LIMIT 0 <count>] STORE sorted; LRANGE sorted 0 -1"),
    (1, "RPUSH sorted {<count>}; SORT_RO sorted BY nosort [LIMIT <count> <count>] [GET hash:*->m1]"),
    (2, "(RESTORE|RESTORE-ASKING) <string> (0|-1|<milliseconds>) <payload> [REPLACE]"),
    (1, "RESTORE <string> (<time-ms>|1000000000000) <payload> ABSTTL [REPLACE]"),
    (4, "MOVE <key> <database>"),
    (6, "KEYS <glob>"),
    (4, "(DBSIZE|RANDOMKEY)"),
    (4, "SELECT <database>"),
    (1, "(SWAPDB <database> <database>|SWAPDB 1 15|DBSIZE|(FLUSHDB|FLUSHDB|FLUSHALL) [SYNC|ASYNC])"),
];
