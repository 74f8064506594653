//! Any bytes as a client's requests, whole and in pieces, and as a server's reply.

#![no_main]

use perdure_formats::resp::{Limits, Parsed, ProtocolError, RequestParser, parse_value, write_command};
use perdure_fuzz::Command;

/// The requests in `input`, when it arrives `step` bytes at a time.
fn requests(input: &[u8], step: usize, limits: &Limits) -> (Vec<Command>, Option<ProtocolError>) {
    let (mut parser, mut buffer, mut commands) = (RequestParser::new(), input.to_vec(), Vec::new());
    let (mut start, mut arrived, mut promised) = (0, 0, 0);
    loop {
        let mut ranges = Vec::new();
        match parser.parse(&mut buffer[start..arrived], limits, &mut ranges) {
            Ok(Parsed::Request { len, canonical }) => {
                assert!(len > 0 && len >= promised);
                let args = Vec::from_iter(ranges.into_iter().map(|range| &buffer[start..start + len][range]));
                if canonical {
                    let mut written = Vec::new();
                    write_command(&mut written, &args);
                    assert_eq!(written, input[start..start + len]);
                }
                commands.push(args.into_iter().map(<[u8]>::to_vec).collect());
                (start, promised) = (start + len, 0);
            }
            Ok(Parsed::Incomplete { .. }) if arrived == input.len() => return (commands, None),
            Ok(Parsed::Incomplete { need }) => {
                assert!(ranges.is_empty() && need > arrived - start);
                (arrived, promised) = (input.len().min(arrived + step), need);
            }
            Err(error) => return (commands, Some(error)),
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for limits in [Limits::DEFAULT, Limits::UNAUTHENTICATED] {
        assert_eq!(requests(input, input.len(), &limits), requests(input, 1 + input.len() % 5, &limits));
    }
    if let Ok(Some((_, len))) = parse_value(input) {
        assert!(matches!(parse_value(&input[..len]), Ok(Some((_, again))) if again == len));
        assert!(matches!(parse_value(&input[..len - 1]), Ok(None)));
    }
});
