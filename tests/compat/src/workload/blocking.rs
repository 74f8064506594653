//! Blocking commands, in the cases where they need not wait: the key `ready` has just been given an element.

pub const PATTERNS: super::Family = &[
    (4, "RPUSH ready <member>; (BLPOP|BRPOP) <list> ready 1; DEL ready"),
    (2, "RPUSH ready <member>; BLMPOP 0.5 2 <list> ready (LEFT|RIGHT) [COUNT 3]; DEL ready"),
    (3, "RPUSH ready <member>; (BLMOVE ready <list> (LEFT|RIGHT) (LEFT|RIGHT)|BRPOPLPUSH ready <list>) 1; DEL ready"),
    (4, "ZADD ready 1 m1; ((BZPOPMIN|BZPOPMAX) <zset> ready 1|BZMPOP 1 2 <zset> ready (MIN|MAX) [COUNT 3]); DEL ready"),
];
