//! A long reply shares the stored data, and still is the data of its own moment.

use std::thread;

use perdure_harness::{Client, Kind, Reply, Server, encode, wait_until};

use crate::pod::{KB, MB, Sink, TYPES, add, assert_alive, fill_to, pod, read_all, send_all, value};

/// Hashes and sets have no order that two servers share.
fn comparable(command: &str, reply: Reply) -> Vec<String> {
    let mut items: Vec<_> = match command.split(' ').next() {
        Some("HGETALL") => {
            reply.into_pairs().iter().map(|pair| format!("{:?}", (pair.0.bytes(), pair.1.bytes()))).collect()
        }
        Some("HKEYS" | "HVALS" | "SMEMBERS") => reply.into_items().iter().map(Reply::text).collect(),
        _ => return Vec::new(),
    };
    items.sort();
    items
}

#[test]
fn a_reply_that_is_read_late_is_valkeys_whatever_has_become_of_its_key() {
    const READS: [&str; 19] = [
        "GET string",
        "GETRANGE string 70001 2000003",
        "MGET string none string",
        "LRANGE list 0 -1",
        "LRANGE list 7 -12",
        "HGETALL hash",
        "HKEYS hash",
        "HVALS hash",
        "HMGET hash long f1 long none long",
        "SMEMBERS set",
        "ZRANGE zset 0 -1 WITHSCORES",
        "ZRANGE zset 3 -7 REV",
        "ZRANGEBYSCORE zset 5 +inf LIMIT 2 9000",
        "XRANGE stream - +",
        "XRANGE stream 17 + COUNT 9001",
        "XREVRANGE stream + 5 COUNT 9003",
        "XREAD STREAMS stream stream 9 3000",
        "RPOP list 4999",
        "LPOP list 4999",
    ];
    const CHANGES: [&str; 9] = [
        "SETRANGE string 2500000 changed",
        "HSET hash long short f9999 changed",
        "HDEL hash f1 f2 f3",
        "SPOP set 3000",
        "ZREMRANGEBYRANK zset 100 8000",
        "XDEL stream 9000-1",
        "XTRIM stream MAXLEN 10",
        "BGSAVE",
        "FLUSHALL",
    ];
    for protocol in ["2", "3"] {
        let [ours, valkey] = [Kind::Perdure, Kind::Valkey].map(|kind| {
            let server = Server::new(kind).with("save", "").started();
            let mut client = server.client();
            TYPES.iter().for_each(|kind| add(&mut client, kind, 10_000, 300));
            client.call(&["HSET", "hash", "long", &value(1, 700 * KB)]);
            let readers = READS.map(|read| {
                let mut reader = server.client();
                reader.call(&["HELLO", protocol]);
                // The first reply fills the socket, so that the second has to wait whole.
                reader.send(&[encode(&["GET", "string"]), encode(&read.split(' ').collect::<Vec<_>>())].concat());
                let name = format!("cmd={}", read.split(' ').next().unwrap().to_lowercase());
                wait_until_newest_has(&mut client, &name);
                reader
            });
            CHANGES.iter().for_each(|change| drop(client.run(change)));
            readers.map(|mut reader| (reader.read(), reader.read()).1)
        });
        for ((ours, valkey), read) in ours.into_iter().zip(valkey).zip(READS) {
            let is_same = ours == valkey || {
                let ours = comparable(read, ours);
                !ours.is_empty() && ours == comparable(read, valkey)
            };
            assert!(is_same, "{read} in RESP{protocol}");
        }
    }
}

fn wait_until_newest_has(client: &mut Client, name: &str) {
    wait_until("the read has run", || {
        let list = client.run("CLIENT LIST").text();
        let id = |line: &&str| line[3..].split(' ').next().and_then(|id| id.parse::<u64>().ok());
        list.lines().max_by_key(id).is_some_and(|newest| newest.split(' ').any(|field| field == name))
    });
}

#[test]
fn a_value_of_any_type_that_is_larger_than_the_free_memory_is_read_by_several_clients_at_once() {
    for kind in TYPES {
        let Some(server) = pod(128 * MB).map(Server::started) else { return };
        let mut client = server.client();
        add(&mut client, kind, 40_000, 1000);
        fill_to(&mut client, 95 * MB);
        thread::scope(|scope| {
            for _ in 0..3 {
                let mut reader = Sink::to(server.port()).unwrap();
                scope.spawn(move || {
                    (0..2).for_each(|_| assert!(reader.call(&read_all(kind)).unwrap().unwrap() >= 40_000_000))
                });
            }
        });
        assert_alive(&server);
    }
}

#[test]
fn one_key_a_thousand_times_arrives_from_a_command_and_a_transaction_and_is_refused_from_a_script() {
    let Some(server) = pod(128 * MB).map(Server::started) else { return };
    let (mut client, mut reader) = (server.client(), Sink::to(server.port()).unwrap());
    add(&mut client, "string", 1, 400 * KB);
    add(&mut client, "list", 4, 100 * KB);
    fill_to(&mut client, 95 * MB);
    assert_eq!(reader.call(&[&["MGET"], &["string"; 1000][..]].concat()).unwrap(), Ok(400_000 * KB));
    reader.send(&["MULTI"], 1).and_then(|()| reader.send(&read_all("list"), 1000)).unwrap();
    (0..1001).for_each(|_| assert_eq!(reader.read().unwrap(), Ok(0)));
    assert_eq!(reader.call(&["EXEC"]).unwrap(), Ok(400_000 * KB));
    for script in [
        "local all = {} for i = 1, 1000 do all[i] = redis.call('GET', 'string') end return all",
        "local all = {} for i = 1, 1000 do all[i] = redis.call('GETRANGE', 'string', i, -1) end return #all",
        "local keys = {} for i = 1, 1000 do keys[i] = 'string' end return #redis.call('MGET', unpack(keys))",
    ] {
        assert!(!matches!(reader.call(&["EVAL", script, "0"]), Ok(Ok(_))), "{script}");
        reader = Sink::to(server.port()).unwrap();
    }
    assert_alive(&server);
}

#[test]
fn an_output_limit_holds_inside_a_transaction_which_stays_whole() {
    let server = Server::new(Kind::Perdure).with("client-output-buffer-limit", "normal 10mb 0 0").started();
    let (mut client, mut greedy) = (server.client(), Sink::to(server.port()).unwrap());
    // Short values are copied, not shared.
    send_all(&mut client, (0..1000).map(|number| vec!["SET".into(), number.to_string(), value(number, 1000)]));
    let read: Vec<_> = ["MGET".to_owned()].into_iter().chain((0..1000).map(|number| number.to_string())).collect();
    client.run("RPUSH queue a b c");
    greedy.call(&["MULTI"]).unwrap().unwrap();
    for _ in 0..500 {
        greedy.call(&read).unwrap().unwrap();
        greedy.call(&["INCR", "count"]).unwrap().unwrap();
    }
    greedy.call(&["LPOP", "queue", "2"]).unwrap().unwrap();
    assert!(greedy.call(&["EXEC"]).is_err());
    assert_eq!((client.run("GET count").text(), client.run("LLEN queue").integer()), ("500".into(), 1));
    assert_eq!(client.info_number("client_output_buffer_limit_disconnections"), 1);
    let status = std::fs::read_to_string(format!("/proc/{}/status", client.info_field("process_id"))).unwrap();
    let peak: usize = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
    assert!(peak * KB < 100 * MB, "{peak} kB");
}
