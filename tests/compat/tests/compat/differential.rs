//! The same random commands to Perdure and to Valkey: the replies and the content must be the same.

use std::collections::BTreeSet;

use perdure_compat_tests::{Agreement, Command, Workload};
use perdure_harness::{Client, Kind, Random, Reply, Server};

use crate::pair::Pair;

const BATCHES: usize = 150;
const BATCH_LENGTH: usize = 400;

#[test]
fn random_commands_get_valkeys_replies_in_resp2() {
    compare_with_valkey("HELLO 2");
}

#[test]
fn random_commands_get_valkeys_replies_in_resp3() {
    compare_with_valkey("HELLO 3");
}

fn compare_with_valkey(hello: &str) {
    let pair = Pair::start(&[]);
    let mut clients = pair.connect();
    clients.iter_mut().for_each(|client| drop(client.run(hello)));
    let mut workload = Workload::repeatable(Random::from_env());
    let mut encodings = BTreeSet::new();
    // One example for each command, so that a run shows all that is wrong until the contents part ways.
    let (mut named, mut report) = (BTreeSet::new(), Vec::new());
    for batch in 0..BATCHES {
        let commands = workload.batch(BATCH_LENGTH);
        let found = [compare_replies(&mut clients, &commands), compare_scans(&mut clients, &mut workload)].concat();
        let new = found.into_iter().filter(|(name, _)| named.insert(name.clone()));
        let known = report.len();
        report.extend(new.map(|(_, difference)| format!("batch {batch}: {difference}")));
        encodings.extend(encodings_in_use(&mut clients[1]));
        let content = pair.ours.content().without_times().difference_from(&pair.theirs.content().without_times());
        report.extend(content.iter().map(|difference| format!("the content after batch {batch}: {difference}")));
        if report.len() > known {
            commands.iter().for_each(|command| println!("{batch}> {command}"));
        }
        if content.is_some() {
            break;
        }
    }
    assert!(report.is_empty(), "we differ from Valkey:\n{}", report.join("\n"));
    for encoding in ["listpack", "intset", "quicklist", "hashtable", "skiplist"] {
        assert!(encodings.contains(encoding), "the workload never made a {encoding}");
    }
}

/// The name of each command whose replies differ, and how they do.
fn compare_replies(clients: &mut [Client; 2], commands: &[Command]) -> Vec<(String, String)> {
    let [ours, theirs] = clients.each_mut().map(|client| client.pipeline(commands));
    let mut agreement = Agreement::default();
    let check = |(command, (ours, theirs))| Some((Command::name(command), agreement.check(command, ours, theirs)?));
    commands.iter().zip(ours.iter().zip(&theirs)).filter_map(check).collect()
}

fn compare_scans(clients: &mut [Client; 2], workload: &mut Workload) -> Vec<(String, String)> {
    let compare = |_| {
        let (command, cursor) = workload.scan();
        let [ours, theirs] = clients.each_mut().map(|client| iterate(client, command.clone(), cursor));
        Some((command.name(), Agreement::default().check(&command, &ours, &theirs)?))
    };
    (0..4).filter_map(compare).collect()
}

/// The distinct elements of a whole iteration, or the error that refuses it.
fn iterate(client: &mut Client, mut command: Command, cursor: usize) -> Reply {
    let bare = command.0.last().is_some_and(|word| word.starts_with(b"NO"));
    let width = if ["HSCAN", "ZSCAN"].contains(&command.name().as_str()) && !bare { 2 } else { 1 };
    let mut elements = BTreeSet::new();
    loop {
        let reply = client.call(&command.0);
        if reply.is_error() {
            return reply;
        }
        let [next, page]: [Reply; 2] = reply.into_items().try_into().expect("a cursor and a page");
        for element in page.into_items().chunks_mut(width) {
            // Valkey's ZSCAN spells the scores of a large set with 17 digits, and those of a small one with the fewest.
            if let ([_, score], "ZSCAN") = (&mut *element, command.name().as_str()) {
                *score = Reply::Double((score.text().parse::<f64>().expect("a score is a number") + 0.0).to_string());
            }
            elements.insert(Reply::Array(element.to_vec()));
        }
        if next == Reply::bulk("0") {
            return Reply::Array(elements.into_iter().collect());
        }
        command.0[cursor] = next.bytes().to_vec();
    }
}

fn encodings_in_use(valkey: &mut Client) -> Vec<String> {
    let keys = Workload::collection_keys();
    let encodings = valkey.pipeline(keys.iter().map(|key| ["OBJECT", "ENCODING", key]));
    encodings.iter().filter(|&reply| *reply != Reply::Null).map(Reply::text).collect()
}

#[test]
fn a_scan_returns_every_element_that_stays_while_others_come_and_go() {
    let server = Server::new(Kind::Perdure).started();
    let mut client = server.client();
    for (scan, add, remove) in [
        ("SCAN", "SET {} 1", "DEL {}"),
        ("SSCAN set", "SADD set {}", "SREM set {}"),
        ("HSCAN hash", "HSET hash {} 1", "HDEL hash {}"),
        ("ZSCAN zset", "ZADD zset 1 {}", "ZREM zset {}"),
    ] {
        let each = |pattern: &str, prefix: &str, count: usize| -> Vec<Command> {
            (0..count).map(|index| Command::from_words(&pattern.replace("{}", &format!("{prefix}:{index}")))).collect()
        };
        client.pipeline(each(add, "stays", 2000));
        let (mut cursor, mut seen) = ("0".to_owned(), BTreeSet::new());
        for call in 0.. {
            let mut reply = client.run(&format!("{scan} {cursor} MATCH stays:* COUNT 50")).into_items();
            seen.extend(reply.remove(1).into_items().iter().map(Reply::text).filter(|text| text.starts_with("stays")));
            cursor = reply[0].text();
            if cursor == "0" {
                assert!(call > 8, "{scan} ended before the table had grown and shrunk");
                break;
            }
            match call {
                2 => drop(client.pipeline(each(add, "goes", 20_000))),
                8 => drop(client.pipeline(each(remove, "goes", 20_000))),
                _ => {}
            }
        }
        assert_eq!(seen.len(), 2000, "{scan}");
    }
}

#[test]
fn random_picks_are_members_and_reach_all_of_them() {
    let server = Server::new(Kind::Perdure).started();
    let mut client = server.client();
    for size in [5, 700] {
        client.run("FLUSHALL");
        let members: BTreeSet<String> = (0..size).map(|index| format!("m{index}")).collect();
        for member in &members {
            client.pipeline([&["SADD", "s", member][..], &["HSET", "h", member, "1"], &["ZADD", "z", "1", member]]);
        }
        let mut pick = |line: String| client.run(&line).into_items().iter().map(Reply::text).collect::<BTreeSet<_>>();
        for command in ["SRANDMEMBER s", "HRANDFIELD h", "ZRANDMEMBER z"] {
            let distinct = pick(format!("{command} {}", size - 1));
            assert!(distinct.len() == size - 1 && distinct.is_subset(&members), "{command}: {distinct:?}");
            assert_eq!(pick(format!("{command} -{}", size * 150)), members, "{command}");
        }
        let (popped, left) = (pick("SPOP s 3".to_owned()), pick("SMEMBERS s".to_owned()));
        assert_eq!((popped.len(), &popped | &left, left.len()), (3, members, size - 3));
    }
}
