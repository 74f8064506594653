//! Commands on the bits of a string.

pub const PATTERNS: super::Family = &[
    (10, "SETBIT <bitmap> <offset> (0|1|1)"),
    (4, "GETBIT (<bitmap>|<string>|<counter>) <offset>"),
    (1, "(SETBIT <bitmap> (-1|4294967296) 1|GETBIT <bitmap> (-1|4294967295|4294967296))"),
    (5, "BITCOUNT (<bitmap>|<string>) [<index> <index> [BYTE|BIT]]"),
    (6, "BITPOS (<bitmap>|<string>) (0|1) [<index> [<index> [BYTE|BIT]]]"),
    (4, "BITOP ((AND|OR|XOR) <bitmap> {<bitmap>|<string>}|NOT <bitmap> <counter>)"),
    (8, "BITFIELD <bitmap> {GET <field> <bit>|(SET|INCRBY) <field> <bit> <integer>|OVERFLOW (WRAP|SAT|FAIL)}"),
    (2, "BITFIELD_RO <bitmap> {GET <field> <bit>}"),
];
