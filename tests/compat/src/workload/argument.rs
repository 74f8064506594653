//! The kinds of argument that patterns name, drawn from pools small enough for commands to meet each other's data.

use std::ops::RangeInclusive;

use perdure_harness::Random;

pub const SHORT_LIFE_MS: u64 = 30;

/// Each key is named after what it usually holds. `numbers` are sets of integers.
const STRING_KINDS: [&str; 3] = ["string", "counter", "bitmap"];
const COLLECTION_KINDS: [&str; 6] = ["list", "hash", "set", "numbers", "zset", "stream"];
const KEYS_OF_A_KIND: usize = 4;

/// The start of the year 2100, later than any relative life reaches.
const FAR_FUTURE_S: i64 = 4_102_444_800;

/// Around the limits of each width of integer, and spellings that must not be taken for integers.
const EDGE_INTEGERS: &str = "0 -1 127 128 -129 4095 4096 -4097 32767 32768 -32769 8388608 2147483647 2147483648 \
    -2147483649 9223372036854775807 -9223372036854775808 9223372036854775808 007 +1 -0 1e3 0x10";
const EDGE_SCORES: &str = "inf -inf +inf 0.1 -0.3 1e17 1e21 1.5e-7 3.0e3 9007199254740993 1.7976931348623157e308 .5 5.";
const GLOBS: &str = r"* *:0 *:[12] [hl]* ?et:? *[^0-2] m1* m? *1*1* [a-m]* \m1 *\** s*t*:* [z-a]* m[ nothing";

/// DUMP's replies in Redis 7.0 for a string and for a list, and one with a wrong checksum.
const PAYLOADS: [&[u8]; 3] = [
    b"\x00\x08restored\n\x00\xb5e\xb8\xd8\xd2o\n\xf4",
    b"\x12\x01\x02\x0e\x0e\x00\x00\x00\x02\x00\x83one\x04\x02\x01\xff\n\x00\x15\x14\\\x7fX\x89.e",
    b"\x00\x08Restored\n\x00\xb5e\xb8\xd8\xd2o\n\xf4",
];

pub fn collection_keys() -> Vec<String> {
    COLLECTION_KINDS.iter().flat_map(|kind| (0..KEYS_OF_A_KIND).map(move |index| format!("{kind}:{index}"))).collect()
}

pub struct Arguments {
    random: Random,
    lives_given: i64,
    latest_id_ms: i64,
}

impl Arguments {
    pub fn new(random: Random) -> Arguments {
        Arguments { random, lives_given: 0, latest_id_ms: 1 }
    }

    pub fn random(&mut self) -> &mut Random {
        &mut self.random
    }

    pub fn generate(&mut self, kind: &str) -> Vec<u8> {
        match kind {
            "value" => self.value(),
            "member" => self.member(),
            "payload" => self.random.pick(&PAYLOADS).to_vec(),
            kind => self.text(kind).into_bytes(),
        }
    }

    fn text(&mut self, kind: &str) -> String {
        match kind {
            "key" => self.any_key(),
            kind if STRING_KINDS.contains(&kind) || COLLECTION_KINDS.contains(&kind) => self.key(kind),
            "database" => self.word_of("0 0 0 0 0 1 15 16"),
            "glob" => self.word_of(GLOBS),
            "name" => format!("m{}", self.random.below(2000)),
            "common-name" => format!("m{}", self.random.below(12)),
            "number" => self.random.within(-1000..=1000).to_string(),
            "integer" if self.random.one_in(6) => self.word_of(EDGE_INTEGERS),
            "integer" => self.random.within(-10..=10).to_string(),
            "decimal" if self.random.one_in(8) => self.word_of("0.1 -0.3 10.25e2 1e-3 inf 1e17"),
            "score" if self.random.one_in(8) => self.word_of(EDGE_SCORES),
            "decimal" | "score" => (self.random.within(-20..=20) as f64 / 4.0).to_string(),
            "score-bound" => format!("{}{}", self.random.pick(&["", "", "("]), self.text("score")),
            "lex-bound" if self.random.one_in(4) => self.word_of("- + - + [ ( m1"),
            "lex-bound" => format!("{}{}", self.word_of("[ ("), self.text("name")),
            "index" if self.random.one_in(20) => self.word_of("9223372036854775807 -9223372036854775808 4294967296"),
            "index" => self.small_or_large(-6..=6, -600..=600),
            "count" => self.small_or_large(0..=5, 0..=300),
            "signed-count" => self.small_or_large(-5..=5, -300..=300),
            "offset" => self.small_or_large(0..=40, 0..=3000),
            "field" => self.word_of("u1 u4 i5 u8 i8 i16 u31 i32 u63 i64 u64"),
            "bit" => format!("{}{}", self.random.pick(&["", "#"]), self.random.below(40)),
            "longitude" => (self.random.within(1_200_000..=1_400_000) as f64 / 1e5).to_string(),
            "latitude" => (self.random.within(5_100_000..=5_300_000) as f64 / 1e5).to_string(),
            "group" => self.word_of("readers readers auditors"),
            "consumer" => self.word_of("c1 c2 c3"),
            "next-id" => self.next_id(),
            "id" => format!("{}{}", (self.latest_id_ms - self.random.within(0..=12)).max(0), self.word_of("-0 -0 -1")),
            "id-bound" if self.random.one_in(2) => self.word_of("- +"),
            "id-bound" => format!("{}{}", self.random.pick(&["", "("]), self.text("id")),
            "seconds" => self.life_s().to_string(),
            "milliseconds" => (self.life_s() * 1000).to_string(),
            "time" => (FAR_FUTURE_S + self.random.within(0..=5)).to_string(),
            "time-ms" => (FAR_FUTURE_S * 1000 + self.random.within(0..=20) * 250).to_string(),
            "bad-life" => self.word_of("0 -1 -100000 9223372036854775807 -9223372036854775808"),
            "short-life-ms" => self.random.within(1..=SHORT_LIFE_MS as i64).to_string(),
            unknown => panic!("no kind of argument is called <{unknown}>"),
        }
    }

    fn word_of(&mut self, words: &str) -> String {
        self.random.pick(&words.split_whitespace().collect::<Vec<_>>()).to_owned()
    }

    fn small_or_large(&mut self, small: RangeInclusive<i64>, large: RangeInclusive<i64>) -> String {
        let range = if self.random.one_in(5) { large } else { small };
        self.random.within(range).to_string()
    }

    fn key(&mut self, kind: &str) -> String {
        if self.random.one_in(60) { self.any_key() } else { format!("{kind}:{}", self.random.below(KEYS_OF_A_KIND)) }
    }

    fn any_key(&mut self) -> String {
        if self.random.one_in(10) {
            return self
                .random
                .pick(&["", "12345", "-7", "two words", "line\r\n#TS:1\r\n", "nul\0", "ключ*"])
                .to_owned();
        }
        let kind = self.random.pick(&[STRING_KINDS.as_slice(), &COLLECTION_KINDS].concat());
        format!("{kind}:{}", self.random.below(KEYS_OF_A_KIND))
    }

    /// Lives are 1,000 s apart and do not repeat, so which of two ends later never depends on when each was set.
    fn life_s(&mut self) -> i64 {
        self.lives_given += 1;
        (self.lives_given * 611_953 % 1_000_003 + 1) * 1000
    }

    fn next_id(&mut self) -> String {
        self.latest_id_ms += i64::from(self.random.one_in(3));
        format!("{}-{}", self.latest_id_ms, self.random.pick(&["*", "*", "*", "1"]))
    }

    fn member(&mut self) -> Vec<u8> {
        match self.random.below(40) {
            0 => self.value(),
            1..=5 => self.generate("integer"),
            6..=12 => self.generate("name"),
            _ => self.generate("common-name"),
        }
    }

    /// Lengths lie on both sides of the limits of the string, listpack and RDB encodings.
    fn value(&mut self) -> Vec<u8> {
        let length = match self.random.below(50) {
            0 => self.random.pick(&[4095, 4096, 8200, 16_383, 16_384, 70_000]),
            1..=10 => self.random.pick(&[0, 20, 21, 44, 45, 63, 64, 65, 127, 128, 255, 256]),
            _ => self.random.below(12),
        };
        match self.random.below(5) {
            0 => self.generate("integer"),
            1 => self.random.bytes(length),
            2 => b"\r\n#TS:1\r\n*1\r\n$4\r\nEXEC\r\n\0".iter().copied().cycle().take(length).collect(),
            _ => (0..length).map(|_| self.random.pick(b"aab")).collect(),
        }
    }
}
