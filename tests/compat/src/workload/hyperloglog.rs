//! HyperLogLog commands, on keys of their own: other commands would only turn those into invalid strings.

pub const PATTERNS: super::Family = &[
    (6, "PFADD (visits:0|visits:1|visits:2) {<member>}; PFCOUNT {visits:0|visits:1|visits:2}"),
    (1, "PFADD (visits:0|visits:1) {<name> <name> <number>}...; PFCOUNT visits:0"),
    (2, "PFMERGE (visits:1|visits:2) [{visits:0|visits:1|visits:3}]; DEL (visits:0|visits:1|visits:2)"),
    (1, "(PFCOUNT <key>|PFCOUNT visits:0 <list>)"),
];
