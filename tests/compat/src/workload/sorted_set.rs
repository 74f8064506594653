//! Sorted set commands.

pub const PATTERNS: super::Family = &[
    (24, "ZADD <zset> {<score> <member>}"),
    (5, "ZADD <zset> {<score> <name>}..."),
    (16, "ZADD <zset> [NX|XX] [GT|LT] [CH] {<score> <member>}"),
    (8, "ZADD <zset> [NX|XX] [GT|LT] INCR <score> <member>"),
    (2, "ZADD <zset> {NX|XX|GT|LT|CH|INCR} {<score> <member>}"),
    (8, "ZINCRBY <zset> <score> <member>"),
    (10, "ZREM <zset> {<member>}"),
    (2, "ZREM <zset> {<name> <name> <name>}..."),
    (4, "ZCARD <zset>"),
    (8, "(ZSCORE <zset> <member>|ZMSCORE <zset> {<member>})"),
    (10, "(ZRANK|ZREVRANK) <zset> <member> [WITHSCORE]"),
    (6, "ZCOUNT <zset> <score-bound> <score-bound>"),
    (14, "(ZRANGE <zset> <index> <index> [REV]|ZREVRANGE <zset> <index> <index>) [WITHSCORES]"),
    // No negative offsets: what Valkey makes of them depends on the encoding.
    (10, "ZRANGE <zset> <score-bound> <score-bound> BYSCORE [REV] [LIMIT <count> <signed-count>] [WITHSCORES]"),
    (10, "(ZRANGEBYSCORE|ZREVRANGEBYSCORE) <zset> <score-bound> <score-bound> [WITHSCORES] [LIMIT <count> <index>]"),
    (1, "ZRANGE <zset> 0 5 {BYSCORE|REV|LIMIT 0 1|WITHSCORES}"),
    (
        4,
        "ZRANGESTORE <zset> <zset> (<index> <index>|<score-bound> <score-bound> BYSCORE [LIMIT <count> <count>]) [REV]",
    ),
    (6, "(ZREMRANGEBYRANK <zset> <index> <index>|ZREMRANGEBYSCORE <zset> <score-bound> <score-bound>)"),
    (10, "(ZPOPMIN|ZPOPMAX) <zset> [<count>]"),
    (5, "ZMPOP (1 <zset>|2 <zset> <zset>) (MIN|MAX) [COUNT <count>]"),
    (6, "ZRANDMEMBER <zset> [<signed-count> [WITHSCORES]]"),
    // Sums have two terms at most: with more, rounding depends on the order in which a server adds them.
    (8, "(ZUNION|ZINTER) 2 <zset> (<zset>|<set>) [WEIGHTS <score> <score>] [AGGREGATE (SUM|MIN|MAX)] [WITHSCORES]"),
    (5, "(ZUNIONSTORE|ZINTERSTORE) <zset> 2 <zset> (<zset>|<set>) [WEIGHTS <score> <score>] [AGGREGATE (SUM|MAX)]"),
    (3, "(ZUNION|ZINTER) 3 <zset> <zset> <zset> AGGREGATE (MIN|MAX) WITHSCORES"),
    (4, "ZDIFF (1 <zset>|2 <zset> (<zset>|<set>)|3 <zset> <zset> <zset>) [WITHSCORES]"),
    (2, "ZDIFFSTORE <zset> (1 <zset>|2 <zset> (<zset>|<set>))"),
    (3, "ZINTERCARD 2 <zset> (<zset>|<set>) [LIMIT <count>]"),
    // Ranges of members are defined only where all scores are equal, so they have a key of their own.
    (1, "ZADD lexical {0 <name>}...; ZCARD lexical"),
    (4, "ZADD lexical {0 <member>}; (ZLEXCOUNT|ZLEXCOUNT|ZREMRANGEBYLEX) lexical <lex-bound> <lex-bound>"),
    (
        6,
        "ZADD lexical {0 <name>}; (ZRANGEBYLEX|ZREVRANGEBYLEX) lexical <lex-bound> <lex-bound> [LIMIT <count> <index>]",
    ),
    (6, "ZREM lexical <member>; (ZRANGE|ZRANGESTORE <zset>) lexical <lex-bound> <lex-bound> BYLEX [REV] [LIMIT 2 9]"),
];
