//! `io-threads`, with enough clients at once that the threads get work.

use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::thread::available_parallelism;

use perdure_harness::{Client, Kind, Random, Reply, Server, encode, skip, wait_until};

use crate::dialogue::{next_reply, server};

const CLIENTS: usize = 32;

/// False, loudly, where the server would start no thread.
pub fn has_cores() -> bool {
    let has_cores = available_parallelism().is_ok_and(|cores| cores.get() > 1);
    if !has_cores {
        skip("io-threads needs two cores");
    }
    has_cores
}

pub fn threaded(client: &mut Client) -> [i64; 2] {
    ["reads", "writes"].map(|kind| client.info_number(&format!("io_threaded_{kind}_processed")))
}

/// What `send` sends is all there when the server next looks.
fn at_once(server: &mut Server, send: impl FnOnce()) {
    server.process().pause();
    send();
    server.process().resume();
}

fn connect(server: &Server) -> Vec<Client> {
    let mut clients: Vec<_> = (0..CLIENTS).map(|_| server.client()).collect();
    clients.iter_mut().for_each(|client| _ = client.run("PING"));
    clients
}

/// Each client appends to a string of its own, in requests that are cut anywhere, and reads it back.
fn round(server: &mut Server, clients: &mut [Client], strings: &mut [Vec<u8>], random: &mut Random) {
    let (mut rests, mut expected) = (Vec::new(), Vec::new());
    at_once(server, || {
        for (index, (client, string)) in clients.iter_mut().zip(strings).enumerate() {
            let (key, mut bytes, mut replies) = (index.to_string().into_bytes(), Vec::new(), Vec::new());
            for _ in 0..=random.below(70) {
                let len = if random.one_in(100) { 100_000 } else { random.below(100) };
                let part = random.bytes(len);
                string.extend(&part);
                bytes.extend(encode(&[b"APPEND", &key[..], &part]));
                replies.push(Reply::Integer(string.len() as i64));
            }
            bytes.extend(encode(&[b"GET", &key[..]]));
            replies.push(Reply::Bulk(string.clone()));
            rests.push(bytes.split_off(1 + random.below(bytes.len().min(4000))));
            client.send(&bytes);
            expected.push(replies);
        }
    });
    clients.iter_mut().zip(rests).for_each(|(client, rest)| client.send(&rest));
    for (client, replies) in clients.iter_mut().zip(expected) {
        assert!(replies.into_iter().all(|reply| client.read() == reply), "a reply is wrong or out of order");
    }
}

#[test]
fn replies_keep_their_order_and_writes_survive_a_kill_while_the_setting_changes() {
    if !has_cores() {
        return;
    }
    let (mut random, mut strings) = (Random::from_env(), vec![Vec::new(); CLIENTS]);
    let mut server = server(Kind::Perdure, &[("appendonly", "yes"), ("io-threads", "4")]).started();
    for appendfsync in ["always", "everysec"] {
        let (mut clients, mut admin) = (connect(&server), server.client());
        admin.set_config("appendfsync", appendfsync);
        for threads in ["4", "1", "2"] {
            admin.set_config("io-threads", threads);
            let before = threaded(&mut admin);
            (0..4).for_each(|_| round(&mut server, &mut clients, &mut strings, &mut random));
            at_once(&mut server, || clients.iter_mut().for_each(|client| client.send(b"DBSIZE\r\n")));
            assert!(clients.iter_mut().all(|client| client.read() == Reply::Integer(CLIENTS as i64)));
            let after = threaded(&mut admin);
            assert_eq!([after[0] > before[0], after[1] > before[1]], [threads != "1"; 2]);
        }
        server.crash_and_restart();
        let kept = server.client().pipeline((0..CLIENTS).map(|index| ["GET".to_owned(), index.to_string()]));
        assert!(kept.into_iter().eq(strings.iter().cloned().map(Reply::Bulk)), "an acknowledged write is lost");
    }
}

#[test]
fn clients_that_end_err_or_are_killed_disturb_no_other_in_their_batch() {
    if !has_cores() {
        return;
    }
    let mut server = server(Kind::Perdure, &[("io-threads", "2")]).started();
    let (mut clients, mut odd) = (connect(&server), connect(&server));
    let mut leaver = TcpStream::connect(("127.0.0.1", server.port())).unwrap();
    let kill = encode(&["CLIENT", "KILL", "ID", &odd[1].run("CLIENT ID").integer().to_string()]);
    at_once(&mut server, || {
        odd[0].send(&kill);
        odd[1].send(b"BLPOP nothing 0\r\n");
        odd[2].send(b"INCR count\r\n*1\r\n$x\r\n");
        odd[3].send(b"BLPOP list 0\r\nINCR count\r\n");
        odd[4].send(b"RPUSH list item\r\n");
        odd[5].send(b"*3\r\n$3\r\nSET\r\n$5\r\ncount\r\n");
        odd.truncate(5);
        leaver.write_all(b"INCR count\r\n").and_then(|()| leaver.shutdown(Shutdown::Write)).unwrap();
        clients.iter_mut().for_each(|client| client.send(b"INCR count\r\n"));
    });
    let mut leaver = Client::over(leaver);
    assert_eq!(odd[0].read(), Reply::Integer(1));
    assert_eq!(odd[3].read().into_items()[1].text(), "item");
    let counters = clients.iter_mut().chain(&mut odd[2..4]).chain([&mut leaver]);
    let mut counts: Vec<_> = counters.map(|client| client.read().integer()).collect();
    counts.sort_unstable();
    assert!(counts.into_iter().eq(1..=CLIENTS as i64 + 3));
    assert!(odd[2].read().is_error_starting("ERR Protocol error"));
    assert!(odd[1..3].iter_mut().chain([&mut leaver]).all(|client| next_reply(client).is_none()));
    assert!(threaded(&mut clients[0])[0] >= CLIENTS as i64);
}

#[test]
fn strangers_keep_their_limits() {
    if !has_cores() {
        return;
    }
    let mut server = server(Kind::Perdure, &[("io-threads", "2")]).started();
    let mut admin = server.client();
    admin.set_config("requirepass", "secret");
    let mut clients: Vec<_> = (0..CLIENTS).map(|_| Client::local(server.port()).unwrap()).collect();
    assert!(clients.iter_mut().all(|client| client.ask("DBSIZE").is_error_starting("NOAUTH")));
    let (members, strangers) = clients.split_at_mut(CLIENTS / 2);
    let long = encode(&[&["DEL"][..], &["key"; 20]].concat());
    at_once(&mut server, || {
        members.iter_mut().for_each(|client| client.send(&[b"AUTH secret\r\n", &long[..]].concat()));
        strangers.iter_mut().for_each(|client| client.send(&long));
    });
    assert!(members.iter_mut().all(|client| [client.read(), client.read()] == [Reply::ok(), Reply::Integer(0)]));
    assert!(strangers.iter_mut().all(|client| client.read().is_error_starting("ERR Protocol error")));
    assert!(threaded(&mut admin)[0] >= CLIENTS as i64);
}

#[test]
fn requests_that_were_read_with_a_long_script_are_answered_while_it_runs() {
    if !has_cores() {
        return;
    }
    let mut server = server(Kind::Perdure, &[("io-threads", "2"), ("busy-reply-threshold", "10")]).started();
    let (mut clients, mut caller) = (connect(&server), server.client());
    caller.run("PING");
    at_once(&mut server, || {
        caller.send(&encode(&["EVAL", "while true do end", "0"]));
        clients.iter_mut().for_each(|client| client.send(b"DBSIZE\r\n"));
    });
    let is_answer = |reply: Reply| reply.is_error_starting("BUSY") || reply == Reply::Integer(0);
    assert!(clients.iter_mut().map(Client::read).all(is_answer));
    wait_until("the script is killed", || clients[0].ask("SCRIPT KILL") == Reply::ok());
    assert!(caller.read().is_error());
    assert!(threaded(&mut caller)[0] >= CLIENTS as i64);
}
