//! Random settings and requests.

use perdure_store::Random;

use crate::simulation::DATABASES;

/// In these, `#` becomes one of a few digits, `$` a fresh value, and `@` some milliseconds.
/// Each of the first kind changes something unless it gives an error.
const WRITES: &[&str] = &[
    "INCR counter",
    "INCR counter",
    "INCR counter",
    "SET string# $",
    "SET volatile# $ PX @",
    "APPEND string# $",
    "MSET string# $ other# $",
    "RPUSH list# $ $",
    "HSET hash# field# $",
    "ZINCRBY sorted# 1.5 member#",
    "XADD stream MAXLEN 4 * field $",
    "INCRBYFLOAT float 0.1",
    "EVAL redis.call('incr','counter');return(redis.call('rpush','list#','$')) 0",
];
const POSSIBLE_WRITES: &[&str] = &[
    "DEL string# list#",
    "PEXPIRE list# @",
    "PEXPIRE hash# @",
    "HPEXPIRE hash# @ FIELDS 1 field#",
    "PERSIST volatile#",
    "GET volatile#",
    "RENAME string# string#",
    "LMOVE list# list# LEFT RIGHT",
    "SADD set# # member# member#",
    "SPOP set#",
    "ZPOPMIN sorted#",
    "PFADD sketch $",
    "SETBIT bits @ 1",
    "XGROUP CREATE stream group 0 MKSTREAM",
    "XREADGROUP GROUP group reader# COUNT 1 STREAMS stream >",
    "MOVE hash# #",
    "SWAPDB # #",
];

/// What the reply to a command promises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Meaning {
    Nothing,
    Write,
    /// A look at `counter` in database 0.
    Counter,
    /// A look at all keys.
    Size,
    WaitAof,
    Save,
}

pub type Request = Vec<(String, Meaning)>;

pub fn pick<T: Copy>(random: &mut Random, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// The options of one start, but for `appendonly`.
pub fn options(random: &mut Random) -> Vec<&'static str> {
    let choices: [&[&str]; 7] = [
        &["appendfsync=always", "appendfsync=always", "appendfsync=everysec", "appendfsync=everysec", "appendfsync=no"],
        &["save=", "save=1 10", "save=3600 1"],
        &["aof-use-rdb-preamble=yes", "aof-use-rdb-preamble=no"],
        &["aof-timestamp-enabled=yes", "aof-timestamp-enabled=no"],
        &["auto-aof-rewrite-min-size=1500", "auto-aof-rewrite-min-size=64mb", "auto-aof-rewrite-min-size=64mb"],
        &["hash-max-listpack-entries=1", "set-max-listpack-entries=1", "zset-max-listpack-entries=1"],
        &["stop-writes-on-bgsave-error=yes", "stop-writes-on-bgsave-error=no"],
    ];
    choices.iter().map(|choices| pick(random, choices)).collect()
}

fn fill(template: &str, random: &mut Random) -> String {
    let fill = |letter| match letter {
        '#' => random.usize(..DATABASES - 1).to_string(),
        '$' if random.u8(..100) == 0 => "long".repeat(260),
        '$' => random.u32(..).to_string(),
        '@' => random.u16(1..1500).to_string(),
        other => other.to_string(),
    };
    template.chars().map(fill).collect()
}

fn write(random: &mut Random) -> (String, Meaning) {
    let (templates, meaning) =
        if random.u8(..3) > 0 { (WRITES, Meaning::Write) } else { (POSSIBLE_WRITES, Meaning::Nothing) };
    (fill(pick(random, templates), random), meaning)
}

/// A command, a pipeline or a transaction. Its effects are logged as one batch.
pub fn writes(random: &mut Random) -> Request {
    let plain = |command: &str| (command.to_owned(), Meaning::Nothing);
    match random.u8(..40) {
        0..4 => vec![plain(&fill("SELECT #", random)), write(random)],
        4..10 => (0..random.u8(2..5)).map(|_| write(random)).collect(),
        10..15 => {
            let second = if random.u8(..12) == 0 { pick(random, &["FLUSHALL", "BGREWRITEAOF"]) } else { "PING" };
            let queued = ["MULTI", &write(random).0, second, "INCR counter", &write(random).0].map(plain);
            queued.into_iter().chain([("EXEC".to_owned(), Meaning::Write)]).collect()
        }
        // Enough keys for the walk to take several steps through one table.
        15 if random.u8(..8) == 0 => {
            let pairs: Vec<_> = (0..100).map(|key| format!("{key} {}", random.u8(..))).collect();
            vec![(format!("MSET {}", pairs.join(" ")), Meaning::Write)]
        }
        _ => vec![write(random)],
    }
}

pub fn read(random: &mut Random) -> Request {
    let (command, meaning) = pick(random, &[("GET counter", Meaning::Counter), ("DBSIZE", Meaning::Size)]);
    vec![(command.to_owned(), meaning)]
}

/// A command that ends a batch of the log, or waits for the disk.
pub fn control(random: &mut Random, may_switch: bool) -> Request {
    let (command, meaning) = match random.u8(..40) {
        0..8 => (pick(random, &["WAITAOF 1 0 500", "WAITAOF 1 0 5000"]), Meaning::WaitAof),
        8..12 => ("SAVE", Meaning::Save),
        12..15 => (pick(random, &["BGSAVE", "BGSAVE SCHEDULE", "BGSAVE CANCEL"]), Meaning::Nothing),
        15..17 => (pick(random, &["FLUSHALL", "FLUSHDB"]), Meaning::Write),
        17..20 => {
            let commands = ["CONFIG SET appendfsync always", "CONFIG SET appendfsync everysec"];
            (if random.u8(..4) == 0 { "CONFIG SET appendfsync no" } else { pick(random, &commands) }, Meaning::Nothing)
        }
        20..22 => (pick(random, &["SHUTDOWN", "SHUTDOWN NOSAVE", "SHUTDOWN SAVE"]), Meaning::Nothing),
        22 => ("PERDURE SNAPSHOT export-1.rdb", Meaning::Nothing),
        23..27 if may_switch => ("CONFIG SET appendonly no", Meaning::Nothing),
        27..33 if may_switch => ("CONFIG SET appendonly yes", Meaning::Nothing),
        _ => ("BGREWRITEAOF", Meaning::Nothing),
    };
    vec![(command.to_owned(), meaning)]
}
