//! Geospatial commands. Searches are sorted, because their order is otherwise open.

pub const PATTERNS: super::Family = &[
    (6, "GEOADD places [NX|XX] [CH] {<longitude> <latitude> <member>}; (GEOPOS|GEOHASH) places {<member>}"),
    (1, "GEOADD places (181 0|0 86|junk 0|0) m1; GEOPOS (places|<list>|nowhere)"),
    (3, "GEOADD places <longitude> <latitude> <member>; GEODIST places <member> <member> [M|KM|FT|MI]"),
    (
        4,
        "ZREM places <member>; GEOSEARCH places (FROMMEMBER <common-name>|FROMLONLAT <longitude> <latitude>) \
         (BYRADIUS <count> KM|BYBOX <count> <count> MI) (ASC|DESC) [COUNT <count>] [WITHDIST] [WITHCOORD] [WITHHASH]",
    ),
    (1, "GEOSEARCHSTORE near places FROMLONLAT <longitude> <latitude> BYRADIUS <count> KM; ZRANGE near 0 -1"),
    (1, "DEL near; (GEORADIUS|GEORADIUS_RO) places <longitude> <latitude> <count> KM ASC [WITHDIST]"),
    (1, "DEL near; (GEORADIUSBYMEMBER|GEORADIUSBYMEMBER_RO) places <common-name> <count> KM DESC [COUNT 3]"),
    (1, "GEORADIUS places <longitude> <latitude> <count> KM STORE near; GEORADIUSBYMEMBER places m1 90 KM STORE near"),
];
