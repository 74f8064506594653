//! Playing the same steps, over any number of connections, to Perdure and to Valkey.
//!
//! Each line is `CONNECTION [VERB]: [COMMAND] [=> TEXT]`, and the replies must contain TEXT, if it is given.
//!
//! | Verb | Sends the command, and compares |
//! |---|---|
//! | none | its reply, with any pushes before it |
//! | `sorted` | the same, with every collection sorted |
//! | `roughly` | only types, error codes and the kinds of pushes |
//! | `expects` | only that the reply contains TEXT |
//! | `hears` | everything that arrives before the answer to a PING sent after it |
//! | `hears-sorted` | the same, in any order |
//! | `sends` | nothing |
//! | `blocks` | nothing, and waits until one more client is blocked |
//! | `reads` | the next reply, or that the connection is closed |
//! | `awaits` | nothing, and repeats it until the reply contains TEXT |
//!
//! Backticks quote an argument, in which `\\n` is a line end. `$a` is what `a: CLIENT ID` answered.

use std::collections::BTreeMap;
use std::io::ErrorKind;

use perdure_harness::{Client, Kind, Reply, Server, encode, wait_until};

const BARRIER: &str = "nothing more";

/// A server without save points that is not running yet.
pub fn server(kind: Kind, options: &[(&str, &str)]) -> Server {
    options.iter().fold(Server::new(kind).with("save", ""), |server, (name, value)| server.with(name, value))
}

/// Ours, and Valkey.
pub fn both(options: &[(&str, &str)]) -> [Server; 2] {
    [Kind::Perdure, Kind::Valkey].map(|kind| server(kind, options).started())
}

#[track_caller]
pub fn compare(options: &[(&str, &str)], steps: &str) {
    compare_on(&both(options), steps);
}

/// Once in each protocol, which `HELLO ?` stands for.
#[track_caller]
pub fn compare_in_both_protocols(options: &[(&str, &str)], steps: &str) {
    for hello in ["HELLO 2", "HELLO 3"] {
        compare(options, &steps.replace("HELLO ?", hello));
    }
}

#[track_caller]
pub fn compare_on([ours, theirs]: &[Server; 2], steps: &str) {
    let (mut ours, mut theirs) = (Dialogue::with(ours), Dialogue::with(theirs));
    let mut differences = String::new();
    for line in lines(steps) {
        let expected = theirs.checked_step(line);
        let got = ours.step(line);
        if got != expected {
            println!("    but ours: {got}");
            differences += &format!("\n{line}\n    ours:   {got}\n    theirs: {expected}");
        }
    }
    assert!(differences.is_empty(), "replies differ from Valkey's:{differences}");
}

/// Plays the steps to one server, so that only their TEXTs are checked.
#[track_caller]
pub fn play(server: &Server, steps: &str) {
    let mut dialogue = Dialogue::with(server);
    for line in lines(steps) {
        dialogue.checked_step(line);
    }
}

/// The next reply, or `None` if the server has closed the connection.
#[track_caller]
pub fn next_reply(client: &mut Client) -> Option<Reply> {
    match client.try_read() {
        Ok(reply) => Some(reply),
        Err(error) if [ErrorKind::UnexpectedEof, ErrorKind::ConnectionReset].contains(&error.kind()) => None,
        Err(error) => panic!("neither a reply nor a close: {error}"),
    }
}

/// All that the server has for this client so far.
#[track_caller]
pub fn drain(client: &mut Client) -> Vec<Reply> {
    client.send(&encode(&["PING", BARRIER]));
    let barrier = Reply::bulk(BARRIER);
    let ends = [Reply::Array(vec![Reply::bulk("pong"), barrier.clone()]), barrier];
    std::iter::from_fn(|| next_reply(client)).take_while(|reply| !ends.contains(reply)).collect()
}

fn lines(steps: &str) -> impl Iterator<Item = &str> {
    steps.lines().map(str::trim).filter(|line| !line.is_empty())
}

struct Dialogue<'a> {
    server: &'a Server,
    connections: BTreeMap<String, Client>,
    ids: BTreeMap<String, String>,
}

impl<'a> Dialogue<'a> {
    fn with(server: &'a Server) -> Self {
        Dialogue { server, connections: BTreeMap::new(), ids: BTreeMap::new() }
    }

    #[track_caller]
    fn checked_step(&mut self, line: &str) -> String {
        println!("{line}");
        let outcome = self.step(line);
        println!("    {outcome}");
        let text = line.split_once(" => ").map_or("", |(_, text)| text);
        assert!(outcome.contains(text), "{:?} answered {line}\n    with {outcome}", self.server.kind());
        outcome
    }

    fn step(&mut self, line: &str) -> String {
        let (line, text) = line.split_once(" => ").unwrap_or((line, ""));
        let (speaker, command) = line.split_once(':').expect("a step names its connection");
        let (name, verb) = speaker.split_once(' ').unwrap_or((speaker, ""));
        let (words, server) = (self.words(command), self.server);
        let connect = || Client::local(server.port()).expect("the server accepts a connection");
        let client = self.connections.entry(name.to_owned()).or_insert_with(connect);
        if verb == "awaits" {
            wait_until(line, || format!("{:?}", client.call(&words)).contains(text));
            return text.to_owned();
        }
        let blocked_before = (verb == "blocks").then(|| blocked_clients(server));
        if !words.is_empty() && client.try_send(&encode(&words)).is_err() {
            return "closed".to_owned();
        }
        let replies = match verb {
            "" if words == ["CLIENT", "ID"] => {
                self.ids.insert(format!("${name}"), client.read().integer().to_string());
                return String::new();
            }
            "" => answer(client),
            "expects" => {
                let replies = format!("{:?}", answer(client));
                return if replies.contains(text) { text.to_owned() } else { replies };
            }
            "sorted" => answer(client).into_iter().map(sorted).collect(),
            "roughly" => answer(client).into_iter().map(outline).collect(),
            "hears" => drain(client),
            "hears-sorted" => sorted(Reply::Array(drain(client))).into_items(),
            "reads" => next_reply(client).into_iter().collect(),
            "sends" => return String::new(),
            "blocks" => {
                wait_until(line, || Some(blocked_clients(server)) > blocked_before);
                return String::new();
            }
            _ => panic!("no such verb in {line}"),
        };
        match replies.as_slice() {
            [] if verb.starts_with("hears") => "nothing".to_owned(),
            [] => "closed".to_owned(),
            _ => replies.iter().map(|reply| format!("{reply:?}")).collect::<Vec<_>>().join(" "),
        }
    }

    fn words(&self, command: &str) -> Vec<String> {
        let parts = command.split('`').enumerate().flat_map(|(index, part)| match index % 2 {
            0 => part.split_whitespace().map(str::to_owned).collect(),
            _ => vec![part.replace("\\n", "\n")],
        });
        parts.map(|word| self.ids.get(&word).cloned().unwrap_or(word)).collect()
    }
}

fn blocked_clients(server: &Server) -> i64 {
    server.client().info_number("blocked_clients")
}

fn answer(client: &mut Client) -> Vec<Reply> {
    let mut replies = Vec::new();
    while replies.last().is_none_or(|last| matches!(last, Reply::Push(_)))
        && let Some(reply) = next_reply(client)
    {
        replies.push(reply);
    }
    replies
}

fn sorted(reply: Reply) -> Reply {
    let sort = |items: Vec<Reply>| {
        let mut items: Vec<_> = items.into_iter().map(sorted).collect();
        items.sort();
        items
    };
    match reply {
        Reply::Array(items) => Reply::Array(sort(items)),
        Reply::Set(items) => Reply::Set(sort(items)),
        Reply::Push(items) => Reply::Push(items.into_iter().map(sorted).collect()),
        other => other,
    }
}

fn outline(reply: Reply) -> Reply {
    match reply {
        Reply::Error(text) => Reply::Error(text.split(' ').take(1).collect()),
        Reply::Integer(_) => Reply::Integer(0),
        Reply::Bulk(_) => Reply::bulk(""),
        Reply::Double(_) => Reply::Double(String::new()),
        Reply::Verbatim(_) => Reply::Verbatim(Vec::new()),
        Reply::Array(items) => Reply::Array(items.into_iter().map(outline).collect()),
        Reply::Push(items) => Reply::Push(items.into_iter().take(1).collect()),
        Reply::Map(pairs) => Reply::Map(pairs.into_iter().map(|(key, value)| (key, outline(value))).collect()),
        other => other,
    }
}
