//! A seeded stream of commands of every family, wrong types, wrong arity and edge arguments among them.
//!
//! Each family is a table of weighted patterns. To cover a new command, add a pattern to its family's file.

mod argument;
mod bitmap;
mod blocking;
mod expiry;
mod geo;
mod hash;
mod hash_expiry;
mod hyperloglog;
mod key;
mod list;
mod pattern;
mod scan;
mod set;
mod sorted_set;
mod stream;
mod string;
mod transaction;

use std::collections::BTreeSet;
use std::fmt;
use std::time::{Duration, SystemTime};

use perdure_harness::{Client, Random, wait_until};

use self::argument::Arguments;
use self::pattern::Pattern;

/// Weights and patterns.
type Family = &'static [(usize, &'static str)];

/// What they store, Redis 7.0 can store too, and it reports it as Valkey does.
const PORTABLE: &[Family] = &[
    string::PATTERNS,
    bitmap::PATTERNS,
    key::PATTERNS,
    expiry::PATTERNS,
    list::PATTERNS,
    hash::PATTERNS,
    set::PATTERNS,
    sorted_set::PATTERNS,
    hyperloglog::PATTERNS,
    geo::PATTERNS,
    blocking::PATTERNS,
];
const PORTABLE_UNREPEATABLE: &[Family] = &[expiry::UNREPEATABLE, set::UNREPEATABLE];
const RECENT: &[Family] = &[hash_expiry::PATTERNS, stream::PATTERNS];
const RECENT_UNREPEATABLE: &[Family] = &[hash_expiry::UNREPEATABLE, stream::UNREPEATABLE];

/// Put in place of an argument or after the last. None of them asks for a huge reply or a short life.
const JUNK: [&str; 8] = ["", "junk", "1.5", " 1", "-1", "0", "99999999999999999999", "nan"];

#[derive(Clone, PartialEq, Eq)]
pub struct Command(pub Vec<Vec<u8>>);

impl Command {
    /// The command whose words are separated by spaces in `line`.
    pub fn from_words(line: &str) -> Command {
        Command(line.split_whitespace().map(Vec::from).collect())
    }

    /// In upper case.
    pub fn name(&self) -> String {
        String::from_utf8_lossy(&self.0[0]).to_uppercase()
    }
}

impl AsRef<[Vec<u8>]> for Command {
    fn as_ref(&self) -> &[Vec<u8>] {
        &self.0
    }
}

/// As redis-cli reads it, with long commands cut short.
impl fmt::Display for Command {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.0[0].escape_ascii())?;
        for argument in self.0.iter().skip(1).take(16) {
            let more = if argument.len() > 40 { "..." } else { "" };
            write!(formatter, " \"{}{more}\"", argument[..argument.len().min(40)].escape_ascii())?;
        }
        if self.0.len() > 17 {
            write!(formatter, " ... ({} words)", self.0.len())?;
        }
        Ok(())
    }
}

pub struct Workload {
    arguments: Arguments,
    patterns: Vec<(usize, Pattern)>,
}

impl Workload {
    /// Commands that leave the same content on any server, whatever its clock and random numbers do.
    pub fn repeatable(random: Random) -> Workload {
        Workload::of(random, &[PORTABLE, RECENT].concat())
    }

    /// Adds commands whose outcome depends on the server: random pops, and keys that expire during the run.
    pub fn for_one_server(random: Random) -> Workload {
        Workload::of(random, &[PORTABLE, PORTABLE_UNREPEATABLE, RECENT, RECENT_UNREPEATABLE].concat())
    }

    /// [`Workload::for_one_server`] without streams and field expiry, for files that go to or from Redis 7.0.
    pub fn portable(random: Random) -> Workload {
        Workload::of(random, &[PORTABLE, PORTABLE_UNREPEATABLE].concat())
    }

    /// Adds MIGRATE, to a server on this port of loopback.
    pub fn migrating_to(mut self, port: u16) -> Workload {
        // With a second command the pattern is never spoiled, so no junk can become a host name.
        let pattern = format!("MIGRATE 127.0.0.1 {port} <key> 0 60000 [COPY] [REPLACE] ; EXISTS <key>");
        self.patterns.push((8, Pattern::parse(pattern.leak())));
        self
    }

    fn of(random: Random, families: &[Family]) -> Workload {
        let patterns = families.concat().into_iter().map(|(weight, text)| (weight, Pattern::parse(text))).collect();
        Workload { arguments: Arguments::new(random), patterns }
    }

    /// The names of the commands that it can issue outside of transactions and scans.
    pub fn command_names(&self) -> BTreeSet<String> {
        self.patterns.iter().flat_map(|(_, pattern)| pattern.command_names()).collect()
    }

    /// The keys that usually hold a collection.
    pub fn collection_keys() -> Vec<String> {
        argument::collection_keys()
    }

    /// At least `length` commands, which leave no transaction open.
    pub fn batch(&mut self, length: usize) -> Vec<Command> {
        let mut commands = Vec::new();
        while commands.len() < length {
            let step = if self.random().one_in(40) { transaction::generate(self) } else { self.step() };
            commands.extend(step);
        }
        commands
    }

    /// Sends `length` commands or a few more, and waits until the keys that they gave short lives have expired.
    pub fn run(&mut self, client: &mut Client, length: usize) {
        client.pipeline(self.batch(length));
        let expired = SystemTime::now() + Duration::from_millis(argument::SHORT_LIFE_MS + 2);
        wait_until("the short lives are over", || SystemTime::now() > expired);
    }

    /// The first call of an iteration with a command of the SCAN family, and the position of its cursor.
    pub fn scan(&mut self) -> (Command, usize) {
        let (cursor, text) = self.random().pick(scan::PATTERNS);
        (self.expand(text).remove(0), cursor)
    }

    fn random(&mut self) -> &mut Random {
        self.arguments.random()
    }

    fn expand(&mut self, pattern: &'static str) -> Vec<Command> {
        Pattern::parse(pattern).expand(&mut self.arguments)
    }

    fn step(&mut self) -> Vec<Command> {
        let total = self.patterns.iter().map(|(weight, _)| weight).sum();
        let mut ticket = self.random().below(total);
        let mut patterns = self.patterns.iter();
        let (_, pattern) = patterns
            .find(|(weight, _)| ticket.checked_sub(*weight).map(|rest| ticket = rest).is_none())
            .expect("the ticket is below the total weight");
        let mut commands = pattern.expand(&mut self.arguments);
        // The commands of a longer script depend on each other to be repeatable, so they stay whole.
        if let [command] = commands.as_mut_slice() {
            spoil_sometimes(command, self.arguments.random());
            if let Some(key) = command.0.get(1).cloned() {
                commands.push(Command(vec![b"PEXPIRETIME".to_vec(), key]));
            }
        }
        commands
    }
}

fn spoil_sometimes(Command(words): &mut Command, random: &mut Random) {
    let junk = random.pick(&JUNK).into();
    match random.below(60) {
        0 if words.len() > 1 => words.truncate(1 + random.below(words.len() - 1)),
        1 => words.push(junk),
        2 | 3 if words.len() > 2 => {
            let index = 2 + random.below(words.len() - 2);
            // What Valkey makes of a negative offset depends on the encoding.
            if words[index - 1] != b"LIMIT" {
                words[index] = junk;
            }
        }
        4 => words.iter_mut().for_each(|word| word.make_ascii_lowercase()),
        _ => {}
    }
}
