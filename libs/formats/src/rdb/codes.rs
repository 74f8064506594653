//! The bytes that start a record or a special string.

pub const STRING: u8 = 0;
pub const LIST: u8 = 1;
pub const SET: u8 = 2;
pub const SORTED_SET_TEXT: u8 = 3;
pub const HASH: u8 = 4;
pub const SORTED_SET: u8 = 5;
pub const MODULE_DRAFT: u8 = 6;
pub const MODULE: u8 = 7;
pub const HASH_ZIPMAP: u8 = 9;
pub const LIST_ZIPLIST: u8 = 10;
pub const SET_INTSET: u8 = 11;
pub const SORTED_SET_ZIPLIST: u8 = 12;
pub const HASH_ZIPLIST: u8 = 13;
pub const LIST_OF_ZIPLISTS: u8 = 14;
pub const STREAM_1: u8 = 15;
pub const HASH_LISTPACK: u8 = 16;
pub const SORTED_SET_LISTPACK: u8 = 17;
pub const LIST_OF_LISTPACKS: u8 = 18;
pub const STREAM_2: u8 = 19;
pub const SET_LISTPACK: u8 = 20;
pub const STREAM_3: u8 = 21;

// From 22 up, Redis and Valkey give the same bytes different meanings.
pub const VALKEY_EXPIRING_HASH: u8 = 22;
pub const VALKEY_PATH_HASH: u8 = 23;
pub const EXPIRING_HASH_DRAFT: u8 = 22;
pub const EXPIRING_HASH_LISTPACK_DRAFT: u8 = 23;
pub const EXPIRING_HASH: u8 = 24;
pub const EXPIRING_HASH_LISTPACK: u8 = 25;
pub const STREAM_4: u8 = 26;
pub const STREAM_5: u8 = 27;
pub const ARRAY: u8 = 28;

/// From here up a byte is an opcode, not the type of a value.
pub const FIRST_OPCODE: u8 = 200;
pub const KEY_METADATA: u8 = 243;
pub const VALKEY_SLOT_IMPORT: u8 = 243;
pub const SLOT_INFO: u8 = 244;
pub const FUNCTION: u8 = 245;
pub const FUNCTION_DRAFT: u8 = 246;
pub const MODULE_AUX: u8 = 247;
pub const IDLE: u8 = 248;
pub const FREQUENCY: u8 = 249;
pub const AUX: u8 = 250;
pub const SIZE_HINT: u8 = 251;
pub const EXPIRY_MS: u8 = 252;
pub const EXPIRY_SECONDS: u8 = 253;
pub const SELECT: u8 = 254;
pub const END: u8 = 255;

pub const LENGTH_32: u8 = 0x80;
pub const LENGTH_64: u8 = 0x81;
pub const STRING_INT_8: u8 = 0xc0;
pub const STRING_INT_16: u8 = 0xc1;
pub const STRING_INT_32: u8 = 0xc2;
pub const STRING_LZF: u8 = 0xc3;

pub const NODE_PLAIN: u64 = 1;
pub const NODE_PACKED: u64 = 2;
