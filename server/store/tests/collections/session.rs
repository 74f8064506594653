//! A keyspace with a clock, to run commands on.

use perdure_formats::resp::{Protocol, ReplyBuffer, Value, parse_value};
use perdure_store::commands::FAMILIES;
use perdure_store::context::{Context, Request, Wait};
use perdure_store::digest::{self, Digest};
use perdure_store::journal::Effects;
use perdure_store::keyspace::{Change, Clock, Interest, Keyspace};
use perdure_store::types::Limits;
use perdure_store::{Random, UnixMs};

pub const START: UnixMs = 1_000_000;

pub struct Session {
    pub keyspace: Keyspace,
    pub limits: Limits,
    pub clock: Clock,
    pub db: usize,
    /// What the last command would wait for.
    pub wait: Option<Wait>,
    random: Random,
}

impl Session {
    pub fn new() -> Self {
        let (keyspace, random) = (Keyspace::new(4), Random::with_seed(7));
        Self { keyspace, limits: Limits::default(), clock: Clock::Live(START), db: 0, wait: None, random }
    }

    /// A session that has run `lines`, and records the effects and events of what follows.
    pub fn observed_after(lines: &[&str]) -> Self {
        let mut session = Self::new();
        for line in lines {
            session.run(line);
        }
        session.take_log();
        session.keyspace.observe(Interest { changes: true, ..Interest::default() });
        session
    }

    /// A new session that has run these commands as a log, long after they were written.
    pub fn replaying(log: &[u8]) -> Self {
        let mut session = Self { clock: Clock::Replay(UnixMs::MAX / 2), random: Random::with_seed(8), ..Self::new() };
        for command in split_commands(log) {
            match command[0].as_str() {
                "MULTI" | "EXEC" | "FUNCTION" => {}
                "SELECT" => session.db = command[1].parse().expect("a database number"),
                _ => assert!(!session.call(&command).starts_with('-'), "{command:?} failed"),
            }
        }
        session
    }

    /// Runs words separated by spaces, and gives the reply's lines likewise, without the lengths of strings.
    pub fn run(&mut self, line: &str) -> String {
        self.call(&line.split(' ').collect::<Vec<_>>())
    }

    fn call(&mut self, args: &[impl AsRef<[u8]>]) -> String {
        let reply = self.reply_to(args);
        let text = String::from_utf8_lossy(&reply);
        text.lines().filter(|&line| !line.starts_with('$') || line == "$-1").collect::<Vec<_>>().join(" ")
    }

    /// Runs a command, and gives its reply as it is sent.
    pub fn reply_to(&mut self, args: &[impl AsRef<[u8]>]) -> Vec<u8> {
        let args: Vec<&[u8]> = args.iter().map(AsRef::as_ref).collect();
        let mut commands = FAMILIES.iter().flat_map(|(_, commands)| *commands);
        let command = commands.find(|command| args[0].eq_ignore_ascii_case(command.spec.name.as_bytes()));
        let command = command.and_then(|command| {
            let name = args[..args.len().min(2)].join(&b'|');
            let mut rows = command.subcommands.iter();
            rows.find(|row| name.eq_ignore_ascii_case(row.spec.name.as_bytes())).or(Some(command))
        });
        let handler = command.filter(|command| command.spec.accepts(args.len())).and_then(|command| command.handler);
        let (mut buffer, db) = (ReplyBuffer::new(Protocol::Resp2), self.keyspace.database(self.db, self.clock));
        let mut ctx = Context {
            db,
            reply: &mut buffer,
            random: &mut self.random,
            limits: &self.limits,
            is_scripted: false,
            wait: None,
        };
        ctx.run(handler.expect("a command with its arity"), Request { args: &args, encoded: None }).ok();
        self.wait = ctx.wait;
        self.keyspace.journal_mut().end_unit();
        buffer.as_bytes().to_vec()
    }

    /// Runs `command` with the words that `item` makes of each number below `count`.
    pub fn fill(&mut self, command: &str, count: usize, item: impl Fn(usize) -> String) {
        let reply = self.run(&format!("{command} {}", (0..count).map(item).collect::<Vec<_>>().join(" ")));
        assert!(!reply.starts_with('-'), "{command}: {reply}");
    }

    pub fn take_log(&mut self) -> Vec<u8> {
        self.keyspace.journal_mut().take(Effects::default()).bytes
    }

    /// The effects since the last look, separated by semicolons, without MULTI, EXEC and SELECT 0.
    pub fn logged(&mut self) -> String {
        let commands = split_commands(&self.take_log()).into_iter().map(|command| command.join(" "));
        commands
            .filter(|command| !["MULTI", "EXEC", "SELECT 0"].contains(&command.as_str()))
            .collect::<Vec<_>>()
            .join("; ")
    }

    /// The changes since the last look, each as `event:key`. The keyspace must be observed.
    pub fn events(&mut self) -> String {
        let events = self.keyspace.take_changes().into_iter().map(|change| match change {
            Change::Key { key, event, .. } | Change::Noticed { key, event, .. } => {
                format!("{}:{}", event.name(), key.escape_ascii())
            }
            Change::Database { .. } => "database".into(),
            Change::Flushed => "flushed".to_owned(),
        });
        events.collect::<Vec<_>>().join(" ")
    }

    pub fn digest(&self) -> Digest {
        digest::of_keyspace(&self.keyspace)
    }
}

pub fn split_commands(mut log: &[u8]) -> Vec<Vec<String>> {
    let word = |value| match value {
        Value::Bulk(bytes) => String::from_utf8(bytes).expect("the tests write text"),
        other => panic!("{other:?} is not an argument"),
    };
    let mut commands = Vec::new();
    while !log.is_empty() {
        let Ok(Some((Value::Array(args), len))) = parse_value(log) else { panic!("not a command") };
        commands.push(args.into_iter().map(word).collect());
        log = &log[len..];
    }
    commands
}
