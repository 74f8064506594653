//! The SCAN family. Cursors differ between servers, so only whole iterations can be compared.

/// The position of the cursor, and the first call.
pub const PATTERNS: &[(usize, &str)] = &[
    (1, "SCAN 0 [MATCH <glob>] [COUNT <count>] [TYPE (string|list|hash|set|zset|ZSET|stream|nothing)]"),
    (2, "HSCAN <hash> 0 [MATCH <glob>] [COUNT <count>] [NOVALUES]"),
    (2, "SSCAN (<set>|<numbers>) 0 [MATCH <glob>] [COUNT <count>]"),
    (2, "ZSCAN <zset> 0 [MATCH <glob>] [COUNT <count>] [NOSCORES]"),
];
