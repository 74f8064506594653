//! Commands on keys of any type, and on whole databases.

pub const PATTERNS: super::Family = &[
    (16, "(DEL|UNLINK) {<key>}"),
    (8, "(EXISTS|TOUCH) {<key>}"),
    (8, "TYPE <key>"),
    (8, "(RENAME|RENAMENX) (<string> <string>|<list> <list>|<hash> <hash>|<set> <set>|<zset> <zset>|<key> <key>)"),
    (8, "COPY (<string> <string>|<list> <list>|<hash> <hash>|<set> <set>|<zset> <zset>) [DB <database>] [REPLACE]"),
    (3, "(SORT|SORT_RO) (<numbers>|<list>) [LIMIT <signed-count> <signed-count>] [ASC|DESC] [{GET (#|counter:*)}]"),
    (2, "SORT (<list>|<set>|<zset>) ALPHA [DESC] [LIMIT 0 <count>] STORE <list>"),
    (1, "SORT_RO <list> BY nosort [LIMIT <count> <count>] [GET hash:*->m1]"),
    (
        3,
        "(RESTORE|RESTORE-ASKING) <string> (0 <payload>|-1 <payload>|<milliseconds> <payload>|(<time-ms>|1) <payload> ABSTTL) [REPLACE]",
    ),
    (4, "MOVE <key> <database>"),
    (6, "KEYS <glob>"),
    (4, "(DBSIZE|RANDOMKEY)"),
    (4, "SELECT <database>"),
    (1, "(SWAPDB <database> <database>|SWAPDB 1 15|DBSIZE|(FLUSHDB|FLUSHDB|FLUSHALL) [SYNC|ASYNC])"),
];
