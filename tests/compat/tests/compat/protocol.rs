//! Bytes on the wire, well-formed or not, get the replies that Valkey gives, and close the connection when it does.

use std::io::ErrorKind;
use std::net::{Shutdown, TcpStream};

use perdure_harness::{Client, Kind, Random, Reply, Server, TIMEOUT, encode};

use crate::pair::Pair;

const END: &str = "end of the exchange";

/// The replies to `request`, and whether the connection is still open after them.
fn exchange(mut client: Client, request: &[u8]) -> (Vec<Reply>, bool) {
    // A server that has seen enough may close before all of it is written.
    let _ = client.try_send(&[request, &encode(&["ECHO", END])].concat());
    let mut replies = Vec::new();
    loop {
        match client.try_read() {
            Ok(reply) if reply == Reply::bulk(END) => return (replies, true),
            Ok(reply) => replies.push(reply),
            Err(error) if [ErrorKind::UnexpectedEof, ErrorKind::ConnectionReset].contains(&error.kind()) => {
                return (replies, false);
            }
            Err(error) => panic!("{error}, after {replies:?}"),
        }
    }
}

#[track_caller]
fn assert_same_exchanges(pair: &Pair, requests: &[&[u8]]) {
    let differences = requests.iter().filter_map(|request| {
        let [ours, theirs] = pair.connect().map(|client| exchange(client, request));
        let request = request[..request.len().min(80)].escape_ascii();
        (ours != theirs).then(|| format!("\n{request}\n    ours:   {ours:?}\n    theirs: {theirs:?}"))
    });
    let report: String = differences.collect();
    assert!(report.is_empty(), "(replies, still open) differ from Valkey's:{report}");
}

#[test]
fn inline_commands() {
    assert_same_exchanges(
        &Pair::start(&[]),
        &[
            b"PING\r\n",
            b"ping\n",
            b"\r\n\n  \r\nPING\r\n",
            b"  SET \t a   1  \r\nGET a\r\n",
            b"ECHO \"two words\\n\\x41\\\"\\q\"\r\n",
            b"ECHO 'it\\'s \\n'\r\n",
            b"ECHO \"\"\r\n",
            b"ECHO ab\"c d\"\r\n",
            b"ECHO \xfe\x80\r\n",
            b"ECHO \"unbalanced\r\n",
            b"ECHO 'unbalanced\r\n",
            b"PING\r\n*1\r\n$4\r\nPING\r\nPING\r\n",
            b"$4\r\nPING\r\n",
            b"NOSUCH one two\r\n",
        ],
    );
}

#[test]
fn malformed_requests() {
    let endless = |start: &[u8]| [start, &[b'1'; 200_000]].concat();
    assert_same_exchanges(
        &Pair::start(&[]),
        &[
            b"*0\r\n*-1\r\n*-10\r\n",
            b"*x\r\n",
            b"*\r\n",
            b"*+1\r\n$4\r\nPING\r\n",
            b"*3000000000\r\n",
            b"*1\r\nPING\r\n",
            b"*1\r\n:1\r\n",
            b"*1\r\n$x\r\n",
            b"*1\r\n$-1\r\n",
            b"*1\r\n$536870913\r\n",
            b"*1\r\n$99999999999999999999\r\n",
            b"*1\r\n$0\r\n\r\n",
            b"*2\r\n$6\r\nNO\r\nSU\r\n$4\r\na\r\nb\r\n",
            b"SET before 1\r\n*1\r\n$x\r\nSET after 1\r\n",
            b"MGET before after\r\n",
            &endless(b"ECHO "),
        ],
    );
}

#[test]
fn a_client_that_has_not_authenticated_may_send_only_small_requests() {
    let pair = Pair::start(&[("requirepass", "secret")]);
    assert_same_exchanges(&pair, &[b"*11\r\n", b"*2\r\n$4\r\nAUTH\r\n$16385\r\n", b"GET a\r\nAUTH secret\r\n"]);
}

#[test]
fn quit_is_answered_and_nothing_after_it_runs() {
    let requests: [&[u8]; 3] = [b"SET a 1\r\nQUIT\r\nSET a 2\r\n", b"MULTI\r\nSET a 3\r\nQUIT\r\n", b"GET a\r\n"];
    assert_same_exchanges(&Pair::start(&[]), &requests);
}

#[test]
fn an_http_request_runs_no_commands() {
    let request = b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET from-a-browser 1\r\n";
    assert_same_exchanges(&Pair::start(&[]), &[request, b"EXISTS from-a-browser\r\n"]);
}

#[test]
fn a_request_may_be_split_at_any_byte() {
    let server = Server::new(Kind::Perdure).with("appendonly", "yes").started();
    let (mut client, mut other) = (server.client(), server.client());
    let request = [encode(&["RPUSH", "list", "a\r\nb", ""]), b"RPOP \"list\" 2\r\n".to_vec()].concat();
    for split in 1..request.len() {
        client.send(&request[..split]);
        // A round trip on another connection lets the server read the first part by itself.
        other.run("PING");
        client.send(&request[split..]);
        let popped = Reply::Array(vec![Reply::bulk(""), Reply::bulk("a\r\nb")]);
        assert_eq!([client.read(), client.read()], [Reply::Integer(2), popped], "split at {split}");
    }
}

#[test]
fn a_client_may_write_a_long_pipeline_before_it_reads_anything() {
    let server = Server::new(Kind::Perdure).with("appendonly", "yes").started();
    let mut client = server.client();
    let padding = "x".repeat(500);
    client.send(&[encode(&["INCR", "n"]), encode(&["ECHO", &padding])].concat().repeat(50_000));
    for count in 1..=50_000 {
        assert_eq!([client.read(), client.read()], [Reply::Integer(count), Reply::bulk(&padding)]);
    }
}

#[test]
fn a_large_value_goes_in_and_out_whole() {
    let mut server = Server::new(Kind::Perdure).with("appendonly", "yes").started();
    let value = Random::from_env().bytes(20 << 20);
    assert_eq!(server.client().call(&[b"SET", &b"large"[..], &value]), Reply::ok());
    assert!(server.client().run("GET large").bytes() == value);
    server.crash_and_restart();
    assert!(server.client().run("GET large").bytes() == value);
}

#[test]
fn a_client_that_closes_its_sending_side_still_gets_its_replies() {
    let server = Server::new(Kind::Perdure).with("appendonly", "yes").with("appendfsync", "always").started();
    let stream = TcpStream::connect(("127.0.0.1", server.port())).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    let mut client = Client::over(stream.try_clone().unwrap());
    client.send(b"SET a 1\r\nGET a\r\n*2\r\n$3\r\nDEL\r\n$2\r\na");
    stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!([client.read(), client.read()], [Reply::ok(), Reply::bulk("1")]);
    assert_eq!(client.try_read().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    assert_eq!(server.client().run("GET a"), Reply::bulk("1"));
}
