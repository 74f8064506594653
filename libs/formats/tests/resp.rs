//! The RESP codecs, against each other and against a real server.

use perdure_formats::resp::{
    Limits, Parsed, Protocol, ProtocolError, ReplyBuffer, RequestParser, Value, ValueError, parse_value, write_command,
};
use perdure_formats::text;
use perdure_harness::{Kind, Reply, Server};
use proptest::collection::vec;
use proptest::prelude::*;

type Request = (Vec<Vec<u8>>, bool);

/// Parses a stream that arrives `step` bytes at a time.
fn requests(stream: &[u8], step: usize, limits: &Limits) -> Result<Vec<Request>, ProtocolError> {
    let (mut parser, mut buffer, mut requests, mut needed) = (RequestParser::new(), Vec::new(), Vec::new(), 0);
    for piece in stream.chunks(step) {
        buffer.extend_from_slice(piece);
        loop {
            let mut args = Vec::new();
            match parser.parse(&mut buffer, limits, &mut args)? {
                Parsed::Request { len, canonical } => {
                    assert!(len >= std::mem::take(&mut needed), "more bytes were asked for than the request has");
                    requests.push((args.into_iter().map(|range| buffer[range].to_vec()).collect(), canonical));
                    buffer.drain(..len);
                }
                Parsed::Incomplete { need } => {
                    assert!(args.is_empty() && need > buffer.len());
                    needed = need;
                    break;
                }
            }
        }
    }
    Ok(requests)
}

fn words(words: &[&str]) -> Vec<Vec<u8>> {
    words.iter().map(|word| word.as_bytes().to_vec()).collect()
}

fn command() -> impl Strategy<Value = Vec<Vec<u8>>> {
    vec(prop_oneof![9 => vec(any::<u8>(), 0..12), 1 => vec(any::<u8>(), 90..1100)], 1..12)
}

proptest! {
    #[test]
    fn commands_come_back_in_any_pieces(commands in vec((command(), any::<bool>()), 1..5), step in 1..200usize) {
        let mut stream = Vec::new();
        for (args, is_multibulk) in &commands {
            if *is_multibulk {
                write_command(&mut stream, &args.iter().map(Vec::as_slice).collect::<Vec<_>>());
            } else {
                stream.extend(args.iter().flat_map(|arg| format!(" {}", text::quote(arg)).into_bytes()));
                stream.extend(b"\r\n");
            }
        }
        prop_assert_eq!(requests(&stream, step, &Limits::DEFAULT), Ok(commands));
    }

    #[test]
    fn noise_parses_the_same_in_any_pieces(noise in "(\\*|\\$|\r\n|\r|\n|[0-3]|-|a| |\"|'|\\\\){0,30}", step in 1..8usize) {
        prop_assert_eq!(requests(noise.as_bytes(), step, &Limits::DEFAULT), requests(noise.as_bytes(), 99, &Limits::DEFAULT));
    }

    #[test]
    fn a_reply_is_incomplete_until_its_last_byte(bytes in vec(any::<u8>(), 0..150), integer: i64, double: f64) {
        let mut reply = ReplyBuffer::new(Protocol::Resp3);
        reply.map(1);
        reply.bulk(&bytes);
        reply.set(2);
        reply.integer(integer);
        reply.double(double);
        let set = Value::Set(vec![Value::Integer(integer), Value::Double(double)]);
        prop_assert_eq!(parse_value(reply.as_bytes()), Ok(Some((Value::Map(vec![(Value::Bulk(bytes), set)]), reply.len()))));
        prop_assert!((0..reply.len()).all(|len| parse_value(&reply.as_bytes()[..len]) == Ok(None)));
    }

    #[test]
    fn a_decoded_reply_lies_within_its_input(noise in "([-+:$*_,#(!=%~>|]|\r\n|[0-9]|t){0,30}") {
        if let Ok(Some((_, len))) = parse_value(noise.as_bytes()) {
            prop_assert!(noise[..len].ends_with("\r\n"));
        }
    }
}

#[test]
fn empty_requests_have_no_arguments() {
    let parsed = requests(b"\r\n\n*0\r\n*-1\r\n  \r\nPING\n", 1, &Limits::DEFAULT).unwrap();
    assert_eq!(parsed[..5], vec![(vec![], false); 5]);
    assert_eq!(parsed[5..], [(words(&["PING"]), false)]);
}

#[test]
fn arguments_are_appended_and_an_error_takes_its_own_back() {
    let (mut parser, mut args) = (RequestParser::new(), vec![7..8, 9..9]);
    assert!(parser.parse(&mut b"*2\r\n$1\r\na\r\n+".to_vec(), &Limits::DEFAULT, &mut args).is_err());
    parser.parse(&mut b"*1\r\n$1\r\na\r\n".to_vec(), &Limits::DEFAULT, &mut args).unwrap();
    assert_eq!(args, [7..8, 9..9, 8..9]);
}

#[test]
fn protocol_errors_read_as_valkeys_do() {
    let long = "1".repeat(65 << 10);
    let server = Server::new(Kind::Valkey).with("requirepass", "secret").started();
    let open = ["*x\r\n", "*01\r\n", "*+1\r\n", "*2147483648\r\n", "*1\r\n$-1\r\n", "*1\r\n$ 1\r\n", "*1\r\n+OK\r\n"];
    let more =
        ["*1\r\n$536870913\r\n", "*1\r\n$4\r\nPINGxx", "*1\rx", "*1\r\n$4\rxPING\r\n", "GET \"a\r\n", "GET 'a\r\n"];
    let long = [long.clone(), format!("*{long}"), format!("*1\r\n${long}")];
    let cases = open.into_iter().chain(more).chain(long.iter().map(String::as_str)).map(|case| (case, Limits::DEFAULT));
    for (case, limits) in cases.chain(["*11\r\n", "*1\r\n$16385\r\n"].map(|case| (case, Limits::UNAUTHENTICATED))) {
        let mut client = if limits.unauthenticated {
            perdure_harness::Client::local(server.port()).unwrap()
        } else {
            server.client()
        };
        client.send(case.as_bytes());
        let error = requests(case.as_bytes(), usize::MAX, &limits).unwrap_err();
        assert_eq!(client.read(), Reply::Error(format!("ERR {error}")), "{:?}", &case[..case.len().min(30)]);
    }
}

#[test]
fn inline_quoting_is_that_of_redis() {
    let server = Server::new(Kind::Redis).started();
    for arg in [r#""a\x41\xZZ\n\r\t\b\a\q\"""#, r"'a\'\n'", r#"a"b c""#, r"a\n", r#""""#, "a#b", r#""a"b"#, "'a'b"] {
        let line = format!("ECHO \t{arg}\r\n");
        let mut client = server.client();
        client.send(line.as_bytes());
        let expected = match requests(line.as_bytes(), 1, &Limits::DEFAULT) {
            Ok(parsed) => Reply::bulk(&parsed[0].0[1]),
            Err(error) => Reply::Error(format!("ERR {error}")),
        };
        assert_eq!(client.read(), expected, "{arg}");
    }
}

#[test]
fn each_type_has_its_form_in_each_protocol() {
    let written = |protocol| {
        let mut reply = ReplyBuffer::new(protocol);
        reply.null();
        reply.null_array();
        reply.double(1.5);
        reply.verbatim("hi");
        reply.map(5);
        reply.set(10);
        reply.push(100);
        String::from_utf8(reply.as_bytes().to_vec()).unwrap().replace("\r\n", " ")
    };
    assert_eq!(written(Protocol::Resp2), "$-1 *-1 $3 1.5 $2 hi *10 *10 *100 ");
    assert_eq!(written(Protocol::Resp3), "_ _ ,1.5 =6 txt:hi %5 ~10 >100 ");
}

#[test]
fn a_line_cannot_carry_a_second_reply() {
    let mut reply = ReplyBuffer::default();
    reply.error("ERR a\r\n+OK");
    reply.simple("b\nc");
    assert_eq!(reply.as_bytes(), b"-ERR a  +OK\r\n+b c\r\n");
}

#[test]
fn deferred_lengths_nest_behind_a_partly_sent_reply() {
    let mut reply = ReplyBuffer::default();
    reply.bulk(b"0123456789");
    reply.discard_front(5);
    let outer = reply.deferred();
    reply.count(1);
    let inner = reply.deferred();
    reply.bulk_integer(-7);
    reply.ok();
    reply.finish_map(inner, 1);
    reply.finish_array(outer, 2);
    assert_eq!(reply.as_bytes(), b"0123456789\r\n*2\r\n:1\r\n*2\r\n$2\r\n-7\r\n+OK\r\n");
    reply.truncate(4);
    assert_eq!(reply.as_bytes(), b"0123");
    reply.discard_front(4);
    assert!(reply.is_empty());
}

#[test]
fn replies_cannot_exhaust_the_stack_or_the_memory() {
    assert_eq!(parse_value("*1\r\n".repeat(100_000).as_bytes()), Err(ValueError::TooDeep));
    assert_eq!(parse_value(b"*9223372036854775807\r\n:1\r\n"), Ok(None));
    assert_eq!(parse_value(b"$9223372036854775807\r\nab"), Ok(None));
    assert_eq!(parse_value(b"HTTP/1.1"), Err(ValueError::UnknownType(b'H')));
    assert_eq!(parse_value(b"|1\r\n+ttl\r\n:1\r\n#t\r\n"), Ok(Some((Value::Boolean(true), 18))));
}
